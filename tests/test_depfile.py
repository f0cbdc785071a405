import pytest
from hypothesis import given
from hypothesis import strategies as st

from hermetic.depfile import prerequisites
from tests.build_files import run


@pytest.mark.parametrize(
    ("text", "paths"),
    [
        (b"a.o: a.c b.h\n", ["a.c", "b.h"]),
        (b"a.o a.d : a.c \\\n  b.h \\\r\n c.h\r\n", ["a.c", "b.h", "c.h"]),
        (b"a.o: a.c b.h\n\nb.h:\n", ["a.c", "b.h"]),
        (b"lib.d: lib.rs\n\nlib.rlib: lib.rs m.rs\n\n# env-dep:NAME=a: b\n", ["lib.rs", "m.rs"]),
        (b"a.o:a.c b.h", ["a.c", "b.h"]),
        (b"x:y.o: c:d.h e\\:f.h", ["c:d.h", "e:f.h"]),
        (b"a.o: caf\xe9.h", ["caf\udce9.h"]),
        (b"", []),
    ],
)
def test_prerequisites_are_listed_once(text, paths):
    assert prerequisites(text) == paths


def test_odd_names_come_back_as_gcc_read_them(ws):
    headers = ["a b.h", "c#.h", "$d.h", "e\\ f.h", "g\\h.h", "i:j.h", "k\tl.h", "é.h"]
    for index, header in enumerate(headers):
        ws.write(header, f"int v{index};\n")
    ws.write("main.c", "".join(f'#include "{header}"\n' for header in headers))
    run("gcc", "-MMD", "-MP", "-c", "main.c", "-o", "o ut.o", cwd=ws.root)
    assert prerequisites((ws / "o ut.d").read_bytes()) == ["main.c", *headers]


@given(st.binary() | st.text("ab :\\$#\n\r\t|").map(str.encode))
def test_any_bytes_give_a_list_of_paths(data):
    assert all(prerequisites(data))
