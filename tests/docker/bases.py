"""Base images that are made from this machine's own files, so that nothing is pulled."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

from commands import run

# What is built on these images inherits their label, by which all of it is removed.
LABEL = f"regrow-test-{os.getpid()}"
# With the examples, Cargo picks the dependencies' features as it does for tests, and can reuse their build.
CARGO_FLAGS = "--examples"
SHELL_TOOLS = ["dash", "mkdir", "rm", "sed", "strip", "protoc", "as", "ld", "ar"]
# Debian keeps these under /usr.
LINKS = ["/bin", "/lib", "/lib64"]


def text(*args: str | Path) -> str:
    return run(*args).decode().strip()


def program(name: str) -> Path:
    found = shutil.which(name)
    if found is None:
        raise RuntimeError(f"{name} is not installed")
    return Path(found)


def libraries(programs: Iterable[Path]) -> list[Path]:
    return [Path(path) for path in re.findall(r"(/\S+) \(0x", text("ldd", *programs))]


def with_link_targets(paths: Iterable[Path]) -> set[Path]:
    """Each path in its real folder, and all that it links to."""
    found, waiting = set[Path](), list(paths)
    while waiting:
        path = waiting.pop()
        path = path.parent.resolve() / path.name
        if path not in found and path.exists():
            found.add(path)
            if path.is_symlink():
                waiting.append(path.parent / path.readlink())
    return found


def make_image(name: str, paths: Iterable[Path], variables: dict[str, str], entrypoint: Path | None = None) -> None:
    """An image with these files and folders where they are here, and a /tmp."""
    members = with_link_targets([*paths, *map(Path, LINKS)]) - {Path(link).resolve() for link in LINKS}
    changes = [f"--change=ENV {variable}={value}" for variable, value in variables.items()]
    changes.append(f"--change=LABEL {LABEL}=1")
    if entrypoint:
        changes.append(f"--change=ENTRYPOINT {json.dumps([str(entrypoint)])}")
    with tempfile.TemporaryDirectory() as scratch:
        listing = Path(scratch, "members")
        listing.write_text("".join(f"{path.relative_to('/')}\n" for path in sorted(members)))
        Path(scratch, "tmp").mkdir()
        # Cargo compares the times of files, and the POSIX format keeps them exact.
        pack = ["tar", "--create", "--format=posix", "-C", scratch, "tmp", "-C", "/", f"--files-from={listing}"]
        with subprocess.Popen(pack, stdout=subprocess.PIPE) as tar:
            subprocess.run(["docker", "import", *changes, "-", name], stdin=tar.stdout, check=True)
    if tar.returncode != 0:
        raise RuntimeError(f"tar failed for {name}")


def make_runtime(name: str, programs: Iterable[str] = ()) -> None:
    """Like a distroless image: the C libraries that a Rust program links to, and no shell."""
    own = [program(name) for name in programs]
    system = Path(text("cc", "-print-file-name=libc.so.6")).resolve().parent
    linked = libraries([program("dash"), *own]) + [system / "libm.so.6", system / "libgcc_s.so.1"]
    make_image(name, own + linked, {"PATH": "/usr/local/bin:/usr/bin"})


def make_postgres(name: str) -> None:
    """Like the official PostgreSQL image, with Debian's server."""
    home = max(Path("/usr/lib/postgresql").iterdir())
    entrypoint = Path(__file__).with_name("postgres-entrypoint.sh")
    tools = [program(tool) for tool in ("sh", "chown", "setpriv", "locale")]
    linked = libraries([*tools, *(home / "bin" / tool for tool in ("postgres", "initdb", "pg_isready"))])
    server = [home / "bin", *home.glob("lib/*.so"), Path("/usr/share/postgresql"), Path("/usr/share/zoneinfo")]
    variables = {"PATH": f"{home}/bin:/usr/bin", "PGDATA": "/var/lib/postgresql/data"}
    make_image(name, [entrypoint, Path("/etc/passwd"), *tools, *linked, *server], variables, entrypoint)


def compiled_dependencies() -> tuple[Path, list[Path]]:
    """Builds the program here. Returns it, and the files of that build that belong to other people's crates."""
    build = ["cargo", "build", "--locked", "--workspace", "--bins", "--features=etcd", CARGO_FLAGS]
    messages = [json.loads(line) for line in text(*build, "--message-format=json").splitlines()]
    binary = next(Path(m["executable"]) for m in messages if m.get("executable") and m["target"]["name"] == "regrow")
    foreign = [message for message in messages if message.get("package_id", "").startswith("registry+")]
    outputs = [path for message in foreign for path in message.get("filenames") or [message["out_dir"]]]
    hashes = set(re.findall(r"-([0-9a-f]{16})\b", " ".join(outputs)))
    files = [path for part in ("deps", "build", ".fingerprint") for path in (binary.parent / part).iterdir()]
    return binary, [path for path in files if path.name.split("-")[-1].split(".")[0] in hashes]


def make_builder(name: str, dependencies: list[Path]) -> None:
    """Like the Rust image, with protoc, the sources of the dependencies and their compiled form."""
    sysroot = Path(text("rustc", "--print", "sysroot"))
    target_libraries = Path(text("rustc", "--print", "target-libdir"))
    rust = [sysroot / "bin/cargo", sysroot / "bin/rustc", target_libraries, target_libraries.parent / "bin"]
    tools = [program(tool) for tool in [*SHELL_TOOLS, "sh", "cc"]]
    gcc = Path(text("cc", "-print-libgcc-file-name")).parent
    compiler = [path for path in gcc.iterdir() if path.name not in ("cc1plus", "lto1") and "san" not in path.name]
    packaged = map(Path, text("dpkg", "--listfiles", "libc6", "libc6-dev", "libgcc-s1").splitlines())
    system = [path for path in packaged if path.is_file() and not {"gconv", "share"} & set(path.parts)]
    home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    cargo = [home / "registry", home / "config.toml", Path("/usr/include/google")]
    linked = libraries([*tools, *rust[:2], gcc / "cc1"])
    variables = {
        "PATH": f"{sysroot}/bin:/usr/local/bin:/usr/bin",
        "CARGO_HOME": str(home),
        "CARGO_NET_OFFLINE": "true",
        "CARGO_INCREMENTAL": "0",
        "CARGO_TARGET_DIR": str(dependencies[0].parents[2]),
    }
    make_image(name, rust + tools + compiler + system + cargo + linked + dependencies, variables)
