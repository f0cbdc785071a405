import pytest

from tests.engine.caching.projects import folder_in


@pytest.fixture(params=["/tmp", "/var/tmp"])
def host(request):
    """A folder of the host. Under /tmp each run is served it afresh; elsewhere runs share one view of it."""
    with folder_in(request.param) as folder:
        yield folder
