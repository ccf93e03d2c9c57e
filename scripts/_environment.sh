# Sourced by the other scripts. `prepare EXTRA` makes .venv ready and puts it first on the PATH.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: jaxspec needs Python 3.11 or later; install it, or name it in PYTHON" >&2
    return 1
}

prepare() {
    local extra="${1:-}" venv="$root/.venv" python
    # The stamp is written last, so an interrupted install is simply done again.
    local stamp="$venv/installed${extra:+-$extra}" wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into $venv (once)..." >&2
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python="$(find_python)"
            "$python" -m venv "$venv"
        fi
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --no-compile --editable ".${extra:+[$extra]}") >&2
        echo "$wanted" >"$stamp"
        echo "$wanted" >"$venv/installed"
    fi
    unset PYTHONDONTWRITEBYTECODE  # pip compiled nothing: each module is, on its first import.
    export PATH="$venv/bin:$PATH"
}
