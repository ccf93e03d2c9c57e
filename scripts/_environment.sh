# Sourced by the other scripts. PYTHON names the interpreter, and JAXSPEC_VENV the environment.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

# Every Python here that jaxspec runs on, oldest first, as lines such as "3 11 7 /usr/bin/python3".
all_pythons() {
    local candidate
    for candidate in python3 python python3.{11..19} \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/python; do
        "$candidate" -c 'import ensurepip, sys
if sys.version_info >= (3, 11) and sys.version_info.releaselevel == "final":
    print(*sys.version_info[:3], sys.executable)' 2>/dev/null || true
    done | sort -s -k1,1n -k2,2n -k3,3n
}

find_python() {
    local candidate
    for candidate in "${PYTHON:-python3}" "${PYTHON:-$(all_pythons | tail -1 | cut -d' ' -f4-)}"; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: jaxspec needs Python 3.11 or later; install it, or name it in PYTHON" >&2
    return 1
}

# `prepare [EXTRA [lowest]]` makes the environment ready, and puts it first on the PATH.
prepare() {
    local extra="${1:-}" lowest="${2:-}" python pins=()
    local venv="${JAXSPEC_VENV:-$root/.venv${lowest:+-lowest}}"
    if [ -n "${PYTHON:-}" ] && [ -x "$venv/bin/python" ] &&
        [ "$("$venv/bin/python" --version)" != "$("$PYTHON" --version)" ]; then
        echo "error: $venv was made by another Python than $PYTHON; delete it, or name a" \
            "new folder in JAXSPEC_VENV" >&2
        return 1
    fi
    # The stamp is written last, so an interrupted install is simply done again.
    local stamp="$venv/installed${extra:+-$extra}" wanted
    wanted="$root $(cksum <"$root/pyproject.toml") $lowest"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into $venv (once)..." >&2
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python="$(find_python)"
            "$python" -m venv "$venv"
        fi
        if [ -n "$lowest" ]; then
            "$venv/bin/python" "$root/scripts/_lowest.py" >"$venv/lowest.txt"
            pins=(--constraint "$venv/lowest.txt")
        fi
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --no-compile ${pins[@]+"${pins[@]}"} --editable ".${extra:+[$extra]}") >&2
        echo "$wanted" >"$stamp"
        echo "$wanted" >"$venv/installed"
    fi
    unset PYTHONDONTWRITEBYTECODE  # pip compiled nothing: each module is, on its first import.
    export PATH="$venv/bin:$PATH"
}
