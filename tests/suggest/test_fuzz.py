import re
import subprocess
import sys

from support.shared import REPO


def test_damaged_messages_under_the_sanitizers_and_beside_dnspython():
    command = (sys.executable, REPO / "scripts/suggest_fuzz.py", "--cases", "4000", "--seed", "1")
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    relayed, handed_over, agreed = map(int, re.findall(r"\d+", output))
    assert relayed > 3500 and handed_over > 0 and agreed > 500
