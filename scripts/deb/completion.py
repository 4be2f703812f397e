"""Completion for bash and zsh. It is static, so a key press starts no Python."""

from collections.abc import Sequence

from .commands import Command


def _choices(commands: Sequence[Command]) -> str:
    """A `case` on the words so far, which sets `choices`. Both shells read it."""
    first = [command.words[0] for command in commands if len(command.words) == 1]
    arms = [("''", [*first, "--help", "--version"])]
    for command in sorted(commands, key=lambda command: -len(command.words)):
        arms.append((f"'{' '.join(command.words)} '*", [*command.verbs, *command.flags]))
    lines = (f"    {pattern}) choices='{' '.join(words)}' ;;\n" for pattern, words in arms)
    return f"    case $before in\n{''.join(lines)}    esac\n"


def bash(commands: Sequence[Command]) -> str:
    return (
        """_hairpin() {
    local word=${COMP_WORDS[COMP_CWORD]} before='' choices='' each
    for each in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do before+="$each "; done
"""
        + _choices(commands)
        + """    COMPREPLY=()
    case ${COMP_WORDS[COMP_CWORD - 1]} in -i | --interface)
        for each in /sys/class/net/"$word"*/; do
            [[ -d $each ]] && each=${each%/} && COMPREPLY+=("${each##*/}")
        done
        return ;;
    esac
    # With nothing to offer, bash completes a file's name.
    for each in $choices; do
        [[ $each == "$word"* && ($word == -* || $each != -*) ]] && COMPREPLY+=("$each")
    done
    return 0
}
complete -o default -F _hairpin hairpin
"""
    )


def zsh(commands: Sequence[Command]) -> str:
    return (
        """#compdef hairpin
_hairpin() {
    local before='' choices='' each
    for each in "${(@)words[2,CURRENT-1]}"; do before+="$each "; done
"""
        + _choices(commands)
        + """    case $words[CURRENT-1] in -i | --interface) _net_interfaces; return ;; esac
    if [[ $PREFIX == -* ]]; then
        compadd -- ${(M)${=choices}:#-*}
    else
        compadd -- ${${=choices}:#-*} || _files
    fi
}
_hairpin "$@"
"""
    )
