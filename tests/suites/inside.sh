#!/usr/bin/env bash
# The part of scripts/suites that runs in namespaces of its own, or in the guest.
#
#   inside.sh cpython   BUILD STORE LOCAL BALLAST ARGUMENT...
#   inside.sh stress_ng BUILD STORE LOCAL BALLAST SECONDS STRESSOR...
#
# An empty BUILD runs them natively. STORE is file, tcp or shm.
set -uo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
suite=$1 build=$2 store=$3 budget=$4 ballast=$5
shift 5
export LC_ALL=C.UTF-8
under=()

# Sets `under` to the words that go before a program.
start_store() {
  local url=file:$PWD line
  [[ -n $build ]] || return 0
  if [[ $store != file ]]; then
    [[ $store == tcp ]] && url=tcp://127.0.0.1:0 || url=shm:/run/store
    read -r line < <(exec "$build/bin/memserver" --listen "$url" --capacity "$1" --metrics off \
      2>/dev/null)
    url=${line#listening on }
  fi
  under=("$build/bin/farmem" run --local "$budget" --store "$url" --stats "$PWD/stats" --)
}

run_cpython() {
  [[ $$ == 1 ]] || { echo "run this through scripts/suites" && exit 1; }
  # The tests then find no socket of this machine's, and no network but their own loopback.
  mount -t tmpfs none /run && mount -t tmpfs none /dev/shm && ip link set lo up || exit
  start_store 2G
  # These would set the machine's clock, and use sockets that no namespace confines.
  "${under[@]}" /usr/bin/python3 "$here/cpython.py" "$ballast" --use none \
    --ignore test_clock_settime --ignore '*VSOCK*' "$@"
}

run_stress_ng() {
  [[ -e /sys/class/net/roce0 && -e /run/job ]] || { echo "run this under scripts/guest" && exit 1; }
  local seconds=$1 name status
  # Some stressors need terminals, or sockets in /tmp. That may hide the build, so it is copied.
  mkdir -p /dev/pts /run/farmem/{bin,lib}
  cp "$ballast" /run/farmem && ballast=/run/farmem/${ballast##*/}
  if [[ -n $build ]]; then
    cp "$build"/bin/{farmem,memserver} /run/farmem/bin
    cp -a "$build"/lib/libfarmem*.so* /run/farmem/lib
    build=/run/farmem
  fi
  mount -t devpts none /dev/pts && mount -t tmpfs none /tmp && cd /var/tmp || exit
  start_store 1G
  for name in "${@:2}"; do
    echo "@begin $name"
    mkdir "$name"
    : >stats
    # shellcheck disable=SC2016  # For the inner shell.
    setsid timeout -s KILL "$seconds" "${under[@]}" \
      bash -c 'LD_PRELOAD+=" $0" exec stress-ng "$@"' "$ballast" "--$name" 1 --timeout 1 \
      --temp-path "$name" --verify --verbose --metrics-brief >/run/log 2>&1
    status=$?
    grep -aEv 'debug: .*(cache|processors|RAM|system:|stress-ng 0)' /run/log | head -n 60
    echo "@stats $(grep -c '"pages_evicted": *[1-9]' stats)"
    echo "@end $status"
    timeout 10 rm -rf "$name"
  done
}

if [[ $suite == cpython ]]; then run_cpython "$@"; else run_stress_ng "$@"; fi
