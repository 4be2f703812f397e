"""What to serve: the command line laid over the configuration file, and the image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hairpin.compiler.store import image_file
from hairpin.compiler.zone.name import to_text
from hairpin.control.config.model import Config, ConfigError, Endpoint
from hairpin.control.zones.spec import ZoneSpec


@dataclass(frozen=True)
class Options:
    """The command line. What it sets wins over the file, and its zones join the file's."""

    zones: tuple[ZoneSpec, ...] = ()
    image: Path | None = None
    config: Path | None = None
    interfaces: tuple[str, ...] = ()
    listen: tuple[Endpoint, ...] = ()
    mode: str | None = None
    state_dir: Path | None = None

    def read(self) -> Config:
        """Raises ConfigError."""
        config = Config()
        if self.config:
            from hairpin.control.config.reader import read_config

            config = read_config(self.config, with_image=self.image is not None)
        return replace(
            config,
            zones=config.zones + self.zones,
            interfaces=tuple(dict.fromkeys(self.interfaces or config.interfaces)),
            listen=self.listen or config.listen,
            mode=self.mode or config.mode,
            state_dir=self.state_dir or config.state_dir,
        )


def check_interfaces_are_named(config: Config) -> None:
    if not config.interfaces and config.mode not in ("auto", "userspace"):
        raise ConfigError([f"mode {config.mode} needs an interface; name one with -i"])


def _has_source(spec: ZoneSpec) -> bool:
    return bool(spec.file or spec.primaries)


class ImageFile:
    """The zones of `--image`, if there is one."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._stamp: object = None
        self._specs: list[ZoneSpec] = []

    def read(self) -> None:
        """Only if it has changed. After an ImageError the old zones remain."""
        if self._path is None:
            return
        try:
            info = self._path.stat()
            stamp = info.st_dev, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns
        except OSError:
            stamp = None  # loading names the cause
        if stamp is not None and stamp == self._stamp:
            return
        zones = image_file.read(self._path)
        self._stamp = stamp
        self._specs = [ZoneSpec(origin, preloaded=zone) for origin, zone in zones.items()]

    def joined_with(self, specs: Sequence[ZoneSpec]) -> Sequence[ZoneSpec]:
        """A zone with a source of its own overrides the image's; one without lends its rules."""
        if self._path is None:
            return specs
        imaged = {spec.origin: spec for spec in self._specs}
        joined = []
        for spec in specs:
            twin = imaged.pop(spec.origin, None)
            if twin and not _has_source(spec):
                spec = replace(spec, preloaded=twin.preloaded)
            elif not _has_source(spec):
                zone = f"zone {to_text(spec.origin or b'')}"
                raise ConfigError([f"{zone} has no `file` or `primaries`, and the image lacks it"])
            joined.append(spec)
        return joined + list(imaged.values())
