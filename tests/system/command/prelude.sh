# shellcheck shell=sh
# What an operator's sessions in dom0 share. A session stops at the first surprise.
set -eu
config=/tmp/guest.cfg
# With no periodic writeback, journals keep their pages however long the session takes.
{ cat /etc/holdfast/example.cfg && echo 'cmdline += " sysctl.vm.dirty_writeback_centisecs=0"'; } >$config

die() {
    echo "FAILED: $*"
    tail -n 20 /var/log/holdfast/*
    exit 1
}

# says PATTERN COMMAND...: it succeeds, and prints a match.
says() {
    pattern=$1 && shift
    "$@" >/tmp/out 2>&1 || die "$*: $(cat /tmp/out)"
    grep -q -- "$pattern" /tmp/out || die "$*: no '$pattern' in: $(cat /tmp/out)"
}

# refuses PATTERN COMMAND...: it fails, with one line that matches.
refuses() {
    pattern=$1 && shift
    ! "$@" >/dev/null 2>/tmp/out || die "$*: succeeded"
    [ "$(wc -l </tmp/out)" = 1 ] || die "$*: not one line: $(cat /tmp/out)"
    grep -q -- "$pattern" /tmp/out || die "$*: no '$pattern' in: $(cat /tmp/out)"
}

# eventually PATTERN COMMAND...: runs it until it prints a match, or the lab's time limit is up.
eventually() {
    pattern=$1 && shift
    until "$@" 2>&1 | grep -q -- "$pattern"; do sleep 1; done
}

# await PATTERN FILE
await() {
    until grep -qs -- "$1" "$2"; do sleep 0.5; done
}

# type_into GUEST COMMAND: runs it in the guest's shell, through `holdfast console`.
type_into() {
    await '~ #\|/ #' "/var/log/holdfast/$1.console"
    rm -f "/tmp/$1.seen"
    echo "$2 && echo typed-\$((6 * 7))" | holdfast console "$1" >"/tmp/$1.seen" &
    await typed-42 "/tmp/$1.seen"
}

# field GUEST KEY
field() {
    holdfast list "$1" --json | sed "s/.*\"$2\":\([0-9]*\).*/\1/"
}

free_pages() {
    holdfast info | sed -n 's/^free_pages *: //p'
}

# on_terminal PATTERN KEY COMMAND: presses Enter until the command shows a match, and then KEY.
# That must end the command, and leave the terminal as it was.
on_terminal() {
    [ -e /dev/pts/ptmx ] || { mkdir -p /dev/pts && mount -t devpts devpts /dev/pts; }
    { until grep -qs "$1" /tmp/terminal; do echo && sleep 1; done && printf %b "$2" && await left /tmp/terminal; } |
        ./script -qfc "stty -g >/tmp/before; $3; stty -g >/tmp/after; echo left" /tmp/terminal >/dev/null
    cmp /tmp/before /tmp/after
}
