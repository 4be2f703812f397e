"""In the guest: pass the programs through the verifier, and print its counts."""

import platform
import sys

from hairpin.compiler.store.layout import CHUNK
from hairpin.control.kernel.libbpf import BpfError
from hairpin.control.kernel.programs import FLAT_LIMIT, Maps, Programs


def main() -> None:
    try:
        for kind, size in (("small", CHUNK), ("large", FLAT_LIMIT)):
            with Maps() as maps, maps.new_store(size) as store, Programs(maps, store) as programs:
                for program in (programs.xdp, programs.tc):
                    steps = f"verified in {program.verified_instructions:,} steps"
                    print(f"Linux {platform.release()}, {kind} store, {program.name}: {steps}")
    except BpfError as error:
        sys.exit("\n".join([str(error.strerror), *error.log.splitlines()[-80:]]))


if __name__ == "__main__":
    main()
