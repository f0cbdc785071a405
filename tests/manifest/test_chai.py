from tests.manifest.test_profiles import load_chai

MIXED = """\
name = "mixed"
chai-version = "0.1.0"
[module]
version = "2.0"
[[module.profiles]]
name = "win"
debug = true
format = "bin"
target-os = "windows"
target-arch = "amd64"
output = "bin"
"""


def test_each_key_is_found_at_the_top_or_under_module(ws):
    graph = load_chai(ws, MIXED, "win")
    (module,) = graph.modules
    assert (module.name, module.version, module.profile["target-os"]) == ("mixed", "2.0", "windows")
    assert not graph.warnings
