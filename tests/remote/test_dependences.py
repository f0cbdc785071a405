from tests.engine.test_machine import OLD_KERNEL, build_under, recipes


def test_a_published_result_that_depends_on_the_kernel_no_longer_reaches_another(ws, clone, casd):
    recipes(ws, {"kernel": "uname -r", "plain": "echo"})
    remote = ["--remote-cache", casd.url]
    ws.build(*remote, "--remote-upload", "clean")
    ws.verify(*remote, "--remote-upload", "clean")
    assert clone().build(*remote).ran == set()
    assert build_under(clone(), OLD_KERNEL, *remote).ran == {"//kernel"}
