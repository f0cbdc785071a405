import pytest

from sandbox import processor


@pytest.mark.parametrize(
    "word", ["-march=native", "-mtune=native", "-mcpu=native+crc", "target-cpu=native", "-Ctarget-cpu=native"]
)
def test_a_flag_that_asks_the_processor_is_known(word):
    assert processor.NATIVE.match(word) and processor.NATIVE.search(f"CFLAGS='-O2 {word}'")


@pytest.mark.parametrize("word", ["-march=x86-64-v3", "native", "-Lnative=lib", "-march=natives"])
def test_other_flags_are_not(word):
    assert not processor.NATIVE.search(word)


def test_the_digest_follows_the_model_and_its_features_alone(tmp_path, monkeypatch):
    def digest(cores=1, speed=1000, model="One", flags="sse avx"):
        core = "processor\t: {}\nmodel name\t: {}\ncpu MHz\t\t: {}\nflags\t\t: {}\n\n"
        (tmp_path / "cpuinfo").write_text("".join(core.format(n, model, speed, flags) for n in range(cores)))
        return processor.features.__wrapped__()

    monkeypatch.setattr(processor, "CPUINFO", str(tmp_path / "cpuinfo"))
    assert digest() == digest(cores=4, speed=2000)
    assert len({digest(), digest(model="Two"), digest(flags="sse")}) == 3
