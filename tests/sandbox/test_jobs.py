"""What a job can ask of the sandbox: folders that last, writes that are kept, and its output as it comes."""

import os
from pathlib import Path

from tests.sandbox.jobs import outputs


def test_a_bind_is_writable_and_hides_what_the_checkout_has_there(box):
    (box.root / "target").write_text("a file is in the way")
    binds = {"/workspace/target": box.new_folder(), "/tmp/home/.cache/x": box.new_folder()}
    job = box.job("for f in target/n ~/.cache/x/n; do echo x >>$f; wc -l <$f; done", binds=binds)
    first, second = box.run(job, job)
    assert (first.log, second.log) == (b"1\n1\n", b"2\n2\n")
    assert not second.violations and not second.writes


def test_kept_writes_reach_the_output_with_their_modes(box):
    (box.root / "app").mkdir()
    cache = box.new_folder()
    script = """mkdir -m 700 dist; (umask 077; echo >dist/key); ln -s key dist/link
        touch junk target/program target/junk"""
    keep = ("app/dist", "app/target/program")
    job = box.job(script, cwd="/workspace/app", keep=keep, binds={"/workspace/app/target": cache})
    assert box.run(job)[0].status == 0
    assert outputs(job) == ["dist", "dist/key", "dist/link", "target", "target/program"]
    assert [os.stat(f"{job.out}/{name}").st_mode & 0o777 for name in ("dist", "dist/key")] == [0o700, 0o600]
    assert sorted(os.listdir(cache)) == ["junk", "program"]


def test_a_link_in_the_output_does_not_lead_a_kept_file_out_of_it(box):
    elsewhere = box.new_folder()
    job = box.job(f"ln -s {elsewhere} /hermetic/out/d; mkdir d; touch d/f", keep=("d/f",))
    box.run(job)
    assert outputs(job) == ["d", "d/f"] and not os.listdir(elsewhere)


def test_a_follower_gets_the_output_while_the_run_goes_on(box):
    gate = Path(box.new_folder()) / "gate"
    os.mkfifo(gate)
    chunks = []

    def hear(chunk):
        chunks.append(chunk)
        if len(chunks) == 1:
            gate.write_text("\n")

    async def supervise(controls):
        controls.follow(hear)

    job = box.job("echo one; read _ </tmp/b/gate; echo two", binds={"/tmp/b": str(gate.parent)})
    assert box.run(job, supervise=supervise)[0].log == b"one\ntwo\n"
    assert chunks == [b"one\n", b"two\n"]


def test_a_link_is_made_unless_something_is_there(box):
    links = {"/tmp/home/.a/tools": "/usr/bin", "/tmp/home/cache": "/usr"}
    job = box.job("readlink ~/.a/tools; ls ~/cache", links=links, binds={"/tmp/home/cache": box.new_folder()})
    assert box.run(job)[0].log == b"/usr/bin\n"


def test_a_folder_can_be_replaced_and_renamed(box):
    (box.root / "old").mkdir()
    (box.root / "old/file").write_text("")
    rename = 'perl -e \'rename("old", "new") or die $!\''  # mv would fall back on copying
    (outcome,) = box.run(box.job(f"rm -r old; mkdir old; touch old/made; {rename}; find . -type f", "old"))
    assert outcome.log == b"./new/made\n"
