# Sourced by `run` and `test`. `prepare EXTRAS` makes .venv and keeps it in step with the project's files.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "cranpos needs Python 3.11 or later. Put it on PATH, or set PYTHON to its path." >&2
    return 1
}

prepare() {
    local stamp="$venv/.installed-$1" wanted python
    wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    echo "Installing cranpos into $venv (once) ..." >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv "$venv" >&2
    fi
    local pip=("$venv/bin/python" -m pip) wanted_here=(--quiet --constraint "$root/constraints.txt") index
    # uv is several times as fast, but does not read pip's settings. Where it fails, pip does the work.
    index=${PIP_INDEX_URL:-$("${pip[@]}" config get global.index-url 2>/dev/null || true)}
    if ! { "${pip[@]}" install --disable-pip-version-check "${wanted_here[@]}" uv &&
        "$venv/bin/uv" pip install --python "$venv/bin/python" ${index:+--default-index "$index"} \
            "${wanted_here[@]}" --editable "$root[$1]"; } >/dev/null 2>&1; then
        "${pip[@]}" install --disable-pip-version-check "${wanted_here[@]}" --editable "$root[$1]" >&2
    fi
    echo "$wanted" >"$stamp"
}
