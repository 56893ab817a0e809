"""Replay the Dockerfile without a Docker engine: its install, its default command and `check`.

    python scripts/replay_docker.py [--build-arg NAME=VALUE]...

The steps run in a temporary folder that stands for the image's root, on only the files that
.dockerignore admits and COPY names. This Python stands in for the base image and the calling user
for the image's, so the base image, its packages, the user's rights and the GPU are not tested.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path
from string import Template

PROJECT = Path(__file__).resolve().parent.parent
IMAGE_PATHS = re.compile(r"(?<![\w/.])/(?=(opt/rbf-torch|cache|data|tmp)\b)")
# What pip needs to reach its index; nothing else of the caller's environment is passed on.
PASSED_ON = re.compile(r"PIP_.*|.*_PROXY|SSL_CERT_.*|REQUESTS_CA_BUNDLE|OMP_NUM_THREADS", re.IGNORECASE)


def instructions(dockerfile: str) -> list[tuple[str, str]]:
    """Each instruction's keyword and argument."""
    lines = [line for line in dockerfile.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    joined = re.sub(r"\\\n\s*", "", "\n".join(lines))
    return [(line.split()[0], line.split(maxsplit=1)[1]) for line in joined.splitlines()]


def is_ignored(path: Path, dockerignore: str) -> bool:
    """Docker's rule: the last pattern that matches the path, or a folder above it, decides."""
    ignored = False
    for line in dockerignore.splitlines():
        if not line or line.startswith("#"):
            continue
        pattern = line.removeprefix("!")
        names = (
            path.parts if pattern.startswith("**/") else [path.as_posix(), *map(Path.as_posix, path.parents)]
        )
        if any(fnmatch(name, pattern.removeprefix("**/")) for name in names):
            ignored = not line.startswith("!")
    return ignored


class Image:
    """The state of a build, kept below `root`."""

    def __init__(self, context: Path, root: Path, build_args: dict[str, str]) -> None:
        self.context, self.root, self.build_args = context, root, build_args
        self.workdir = root
        self.command: dict[str, list[str]] = {"ENTRYPOINT": [], "CMD": []}
        self.args: dict[str, str] = {}
        for folder in ("bin", "tmp"):
            (root / folder).mkdir()
        (root / "bin/python").symlink_to(Path(sys.executable).resolve())
        self.env = {name: value for name, value in os.environ.items() if PASSED_ON.fullmatch(name)}
        self.env |= {"PATH": f"{root}/bin:{os.defpath}", "HOME": str(Path.home()), "LANG": "C.UTF-8"}

    def build(self) -> None:
        for keyword, argument in instructions((self.context / "Dockerfile").read_text()):
            # Accounts and system packages belong to the machine, which a replay must not change.
            skipped = keyword in ("FROM", "USER") or argument.startswith(("useradd ", "apt-get "))
            print(f"{'skip' if skipped else 'step'}: {keyword} {argument}", flush=True)
            if not skipped:
                self._step(keyword, IMAGE_PATHS.sub(f"{self.root}/", argument))
        if unknown := self.build_args.keys() - self.args.keys():
            raise SystemExit(f"The Dockerfile has no ARG {', '.join(sorted(unknown))}.")

    def run(self, *command: str) -> None:
        print(f"run: {shlex.join(command)}", flush=True)
        subprocess.run(command, cwd=self.workdir, env=self.env, check=True)

    def _step(self, keyword: str, argument: str) -> None:
        if keyword == "RUN":
            subprocess.run(["sh", "-c", argument], cwd=self.workdir, env=self.args | self.env, check=True)
        elif keyword in self.command:
            self.command[keyword] = json.loads(argument)
        elif keyword == "ARG":
            self.args |= {name: self.build_args.get(name, value) for name, value in self._pairs(argument)}
        elif keyword == "ENV":
            self.env |= dict(self._pairs(argument))
        elif keyword == "WORKDIR":
            self.workdir = self._inside(argument)
            self.workdir.mkdir(parents=True, exist_ok=True)
        elif keyword == "COPY":
            *sources, target = shlex.split(argument)
            for source in sources:
                self._copy(source, target)
        else:
            raise SystemExit(f"The replay does not know {keyword}. Add it to {Path(__file__).name}.")

    def _pairs(self, argument: str) -> Iterator[tuple[str, str]]:
        for pair in shlex.split(argument):
            name, _, value = pair.partition("=")
            yield name, Template(value).substitute(self.args | self.env)

    def _inside(self, path: str) -> Path:
        place = (self.workdir / path).resolve()
        if not place.is_relative_to(self.root):
            raise SystemExit(f"{path} lies outside the replay's folder. Add its top folder to IMAGE_PATHS.")
        return place

    def _copy(self, source: str, target: str) -> None:
        origin, dockerignore = self.context / source, (self.context / ".dockerignore").read_text()
        files = [
            file
            for file in (origin, *origin.rglob("*"))
            if file.is_file() and not is_ignored(file.relative_to(self.context), dockerignore)
        ]
        if not files:
            raise SystemExit(f"COPY {source}: it does not exist, or .dockerignore leaves it out.")
        for file in files:
            name = file.relative_to(origin) if origin.is_dir() else file.name if target.endswith("/") else ""
            place = self._inside(target) / name
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, place)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--build-arg", action="append", default=[], metavar="NAME=VALUE")
    build_args = dict(pair.partition("=")[::2] for pair in parser.parse_args().build_arg)
    with tempfile.TemporaryDirectory() as folder:
        image = Image(PROJECT, Path(folder).resolve(), build_args)
        try:
            image.build()
            image.run(*image.command["ENTRYPOINT"], *image.command["CMD"])
            image.run(*image.command["ENTRYPOINT"], "check")
            if not any(Path(image.env["NUMBA_CACHE_DIR"]).rglob("*.nbc")):
                raise SystemExit("Numba kept nothing in NUMBA_CACHE_DIR, so each run would compile anew.")
            image.run("python", "-c", "import experiments; print('experiments:', *experiments.__path__)")
        except subprocess.CalledProcessError as error:
            raise SystemExit(f"The step above failed with status {error.returncode}.") from None
    print("The install, the default command and the check work. No image was built.")


if __name__ == "__main__":
    main()
