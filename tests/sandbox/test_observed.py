"""A command gives the same in the observed view as on the disk."""

import pytest

SCRIPTS = {
    "names": "mkdir -p a/b; echo 1 >a/b/f; mv a c; ln c/b/f h; ln -s c/b l; cat l/f; rm h; rmdir c; ls -R",
    "modes": "umask 027; touch f; mkdir d; chmod g+s d; mkdir d/e; chmod u+s f; stat -c '%n %a' f d/e",
    "times": "touch -d @1000.5 f; cp -p f g; ln -s f l; touch -h -d @7 l; stat -c '%n %.3Y' f g l",
    "inodes": "stat -c %i old >n; ls -i old | cut -d' ' -f1 | cmp - n; stat -c '%h %u %g' old",
    "removed while open": "exec 3<old; rm old; cat <&3; echo new >old; cat old",
    "appends": "for i in 1 2 3 4; do (for j in `seq 50`; do echo $i; done >>log) & done; wait; wc -l log",
    "holes": "truncate -s 4M f; echo end >>f; cp --sparse=always f g; cmp f g; wc -c g",
    "programs": "cp /bin/echo e; ./e one; cp /bin/true e; ./e two; printf 'echo three' >s; chmod +x s; ./s",
    "fifo": "mkfifo p; echo through >p & cat p; wait; stat -c %F p",
    "locks": "flock old flock -n old echo twice || echo held; flock -n old echo free",
    "devices": "head -c3 /dev/zero | wc -c; echo x >/dev/null; echo out >/dev/stdout; test -d /proc/self",
    "errors": "cat absent; mkdir old; rmdir .; ln -s a a; cat a; touch old/x; mv absent x",
    "mapped": "python3 -c \"import mmap; mmap.mmap(0, 0)[:1] = b'O'\" <>old; cat old",
    "identity": "id -u; id -g; hostname; nproc; pwd | wc -c; umask",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_view_is_like_the_disk(project, name):
    project.write("script", SCRIPTS[name])
    project.makefile("out: script\n    @(cd $(FOLDER) && sh ../script) 2>&1 | cat > $(FOLDER).log; >$@\n")
    for folder in ("disk", "view"):
        project.write(f"{folder}/old", "old\n")
    project.run("make", "FOLDER=disk")
    (project / "out").unlink()
    assert project.record("FOLDER=view").ran == {"out"}
    assert project.read("view.log").replace("view", "disk") == project.read("disk.log") != ""

    def files(folder):
        return sorted(project.run("find", folder, "-printf", "%P %y %m %n %l\n").stdout.splitlines())

    assert files("view") == files("disk")


def test_a_run_on_the_side_changes_nothing(project, tmp_path):
    project.makefile("out: in\n    cat in > $@; rm -f victim; touch ../elsewhere\n")
    project.write("in")
    project.run("make")
    (tmp_path / "elsewhere").unlink()
    project.write("victim", "mine")
    assert project.audit().statuses == {"out": "deep-hit"}
    assert "outside the project" in project.explain("out")  # so it has run
    assert project.read("victim") == "mine" and not (tmp_path / "elsewhere").exists()
