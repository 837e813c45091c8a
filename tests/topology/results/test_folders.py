from bidtree.topology.results.folders import file_stem


def test_no_name_leads_outside_the_folder_or_onto_another():
    names = ["a", "A", "../a", "/a", ".", "..", "a/b", "a_b", "-a", "é", "x" * 200, "x" * 199]
    stems = [file_stem(name) for name in names]
    assert len(set(stems)) == len(names)
    assert not any("/" in stem or stem.startswith((".", "-")) or len(stem) > 80 for stem in stems)
