"""A bundle's series in a form that suits any horizon, with nothing of any other node's."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bidtree.agents.settings.horizon import Horizon
from bidtree.topology.datafiles.averaging import Intervals
from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.datafiles.options import SeriesFile, SessionLog
from bidtree.topology.datafiles.series import open_series
from bidtree.topology.datafiles.sessions import logged_sessions
from bidtree.topology.treefile.expand import Substitute, values_of
from bidtree.topology.treefile.origins import FromFile
from bidtree.topology.treefile.tree import Tree

DATA_FOLDER = "data"


class Extracts:
    def __init__(self, tree: Tree) -> None:
        self._tree, self._file_cache_in = tree, cache(FileCache)

    def for_bundle(self) -> tuple[Substitute, dict[str, str]]:
        """What to write for each series, and the files that this fills as it is asked."""
        files: dict[str, str] = {}

        def substitute(value: Any) -> Any:
            origin = self._tree.origins.of(value)
            return self._from_file(origin, files) if isinstance(origin, FromFile) else origin

        return substitute, files

    def _from_file(self, origin: FromFile, files: dict[str, str]) -> Any:
        options, horizon = origin.options, self._tree.horizon
        file_cache = self._file_cache_in(origin.folder)
        assert isinstance(options, SeriesFile | SessionLog)
        if Path(options.file).is_absolute():
            return values_of(options)
        if isinstance(options, SessionLog):
            always = Horizon(datetime(1900, 1, 1, tzinfo=horizon.start.tzinfo), 400_000, 1440)
            return [values_of(stay) for stay in logged_sessions(file_cache, options, always)]
        assert origin.setting is not None
        name = f"{DATA_FOLDER}/series-{len(files) + 1}.csv"
        known, _ = open_series(file_cache, options, origin.setting, horizon).known()
        files[name] = _table(known)
        return {"file": name, "column": "value", "decimal": "point", "fill_gaps": options.fill_gaps}


def _table(intervals: Intervals) -> str:
    def utc(unix_s: float) -> str:
        return datetime.fromtimestamp(unix_s, UTC).isoformat()

    # The reader takes stated intervals in whole seconds, and refuses any that overlap.
    starts_s = intervals.start_s.round()
    ends_s = np.minimum(intervals.end_s.round(), np.append(starts_s[1:], np.inf))
    rows = np.stack([starts_s, ends_s, intervals.values], axis=1)[starts_s < ends_s]
    lines = (f"{utc(a)},{utc(b)},{v:.14g}\n" for a, b, v in map(np.ndarray.tolist, rows))
    return "start,end,value\n" + "".join(lines)
