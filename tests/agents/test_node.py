import pickle

import bidtree

from support.trees import feeder, home, tree


def test_a_node_is_given_its_own_part_only():
    secret = {"type": "ev", "name": "secret-car", "max_kw": 4, "energy_kwh": 6}
    root = bidtree.from_dict(tree(feeder("f", home("h", secret, import_limit_kw=3)))).root
    central, street_, house = (pickle.dumps(node.own_part()) for node in root.processes())
    assert b"secret-car" in house
    assert b"secret-car" not in central + street_
    assert not root.own_part().children[0].children
    assert not root.children[0].own_part().children[0].limits(bidtree.from_dict(tree()).market)
