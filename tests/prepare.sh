# shellcheck shell=bash
# For the scripts that run tests in Python: installing what they need, and linting them.

# need PACKAGE…: installs those of these Debian packages that are missing.
need() {
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    [[ ${#missing[@]} -gt 0 ]] || return 0
    if [[ $EUID -ne 0 ]]; then
        echo "install these Debian packages first: ${missing[*]}" >&2
        exit 1
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
}

# prepare_python PACKAGE…: sets $python to an interpreter with these from PyPI, and lints the current folder.
# mypy passes over the files that match $untyped, if that is set.
prepare_python() {
    local tests venv
    tests=$(dirname "$PWD")
    venv=$(realpath -m "$tests/../target/venv-$(basename "$PWD")")
    python=$venv/bin/python
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv
    "$python" -m pip --version &>/dev/null || python3 -m venv --clear "$venv"
    "$python" -m pip install --quiet --disable-pip-version-check --upgrade pytest ruff mypy "$@"
    # A folder for each suite, as a pytest that ends removes those of the others in the shared one.
    export PYTEST_ADDOPTS="--basetemp='$venv/tmp'"
    export PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=$tests
    "$python" -m ruff check --no-cache . "$tests"/*.py
    "$python" -m ruff format --no-cache --check . "$tests"/*.py
    "$python" -m mypy --config-file "$tests/pyproject.toml" --cache-dir "$venv/mypy-cache" ${untyped:+"--exclude=$untyped"} . "$tests"/*.py
}
