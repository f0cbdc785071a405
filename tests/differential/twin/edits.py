"""What a user does to both trees between two builds.

Each edit returns a line for the history, or None if it does not apply.
"""

import os
import shutil

from tests.differential.twin.project import OPTIONAL, SOURCES, VALUES, WORDS
from tests.differential.twin.steps import LINK, LISTED, PICK


def _another(project, options, present):
    return project.random.choice([option for option in options if option != present])


def _an_output(project):
    outputs = project.random.choice(project.steps).outputs
    path = project.random.choice([path for path in outputs if path == outputs[0] or path.endswith(".side")])
    return path if (project.twin / path).exists() else None


def edit_source(project, path=None):
    path = path or project.random.choice(SOURCES)
    project.write(path, word := _another(project, WORDS, project.word(path)))
    return f"write {word} to {path}"


def edit_source_keeping_its_time(project):
    path = project.random.choice(SOURCES)
    times = [(root / path).stat().st_mtime_ns for root in project.roots]
    said = edit_source(project, path)
    for root, time in zip(project.roots, times, strict=True):
        os.utime(root / path, ns=(time, time))
    return f"{said}, keeping its time"


def break_source(project):
    checked = [path for step in project.steps if step.kind.startswith("fails") for path in step.reads]
    if paths := [path for path in checked if path in SOURCES]:
        project.write(path := project.random.choice(paths), "broken")
        return f"write broken to {path}"


def mend_source(project):
    for path in SOURCES:
        if project.word(path) == "broken":
            return edit_source(project, path)


def touch_source(project):
    return _touch(project, project.random.choice(SOURCES))


def touch_output(project):
    if path := _an_output(project):
        return _touch(project, path)


def _touch(project, path):
    for root in project.roots:
        os.utime(root / path)
    return f"touch {path}"


def add_or_delete_source(project):
    path = project.random.choice((*OPTIONAL, f"{LISTED}/second", f"{LISTED}/third"))
    if not (project.twin / path).exists():
        project.write(path, word := project.random.choice(WORDS))
        return f"create {path} with {word}"
    project.delete(path)
    for folder in ((root / path).parent for root in project.roots):
        if not any(folder.iterdir()):
            folder.rmdir()
    return f"delete {path}"


def retarget_link(project):
    name = os.path.basename(project.random.choice(SOURCES))
    project.delete(LINK)
    for root in project.roots:
        (root / LINK).symlink_to(name)
    return f"point {LINK} at {name}"


def include_another_source(project):
    project.write(PICK, path := _another(project, SOURCES, project.word(PICK)))
    return f"write {path} to {PICK}"


def change_variable(project):
    name = project.random.choice(list(VALUES))
    project.variables[name] = _another(project, VALUES[name], project.variables[name])
    return f"set {name}={project.variables[name]}"


def change_command(project):
    step = project.random.choice(project.steps)
    step.version = _another(project, range(3), step.version)
    return f"change the command of {step.name} to version {step.version}"


def declare_input(project):
    step = project.random.choice(project.steps)
    for path in step.undeclared:
        if path in SOURCES:
            step.undeclared.remove(path)
            step.declared.append(path)
            return f"declare that {step.name} reads {path}"


def add_or_remove_step(project):
    if len(project.steps) < 8:
        return f"add {project.add_step()}"
    needed = [other for step in project.steps for other in (*step.deps, *step.order_only, *step.peeks)]
    project.steps.remove(
        gone := project.random.choice([step for step in project.steps if step not in needed])
    )
    return f"remove {gone.name}"


def edit_output(project):
    if path := _an_output(project):
        project.write(path, word := f"mine{project.random.randrange(1000)}")
        return f"write {word} to the output {path}"


def delete_output(project):
    if path := _an_output(project):
        project.delete(path)
        return f"delete the output {path}"


def edit_what_a_step_updates(project):
    if steps := [step for step in project.steps if step.kind in ("counts", "patches")]:
        project.write(path := f"state/{project.random.choice(steps).name}", project.random.randint(1, 3))
        return f"write {project.word(path)} to {path}"


def write_beside_outputs(project):
    project.write(path := project.random.choice(("out/notes", "notes")), project.random.choice(WORDS))
    return f"write {project.word(path)} to {path}"


def delete_store(project):
    shutil.rmtree(project.subject / ".hermetic", ignore_errors=True)
    return "delete the store"


def do_nothing(project):
    return "do nothing"


EDITS = {
    edit_source: 12,
    edit_source_keeping_its_time: 2,
    break_source: 3,
    mend_source: 20,
    touch_source: 2,
    touch_output: 1,
    add_or_delete_source: 4,
    retarget_link: 1,
    include_another_source: 1,
    change_variable: 4,
    change_command: 3,
    declare_input: 1,
    add_or_remove_step: 3,
    edit_output: 2,
    delete_output: 3,
    edit_what_a_step_updates: 1,
    write_beside_outputs: 1,
    delete_store: 0.5,
    do_nothing: 2,
}


def random_edit(project):
    """Returns the edit that it made, and its line."""
    edits = [edit for edit in EDITS if edit.__name__ not in project.without]
    while True:
        (edit,) = project.random.choices(edits, [EDITS[edit] for edit in edits])
        if said := edit(project):
            project.write_build_files()
            return edit, said
