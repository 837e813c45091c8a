import pytest
from click.testing import CliRunner

from release.interface import main_command
from release.pinned import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda release: release.commit)
def release(request):
    return request.param


@pytest.fixture
def command():
    """Today's `bidtree`, in this process. It must succeed."""

    def call(*arguments):
        done = CliRunner().invoke(main_command(), list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done

    return call
