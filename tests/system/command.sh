#!/bin/sh
# An operator's session in dom0, for command.rs. It stops at the first surprise.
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
    ! "$@" 2>/tmp/out || die "$*: succeeded"
    [ "$(wc -l </tmp/out)" = 1 ] || die "$*: not one line: $(cat /tmp/out)"
    grep -q -- "$pattern" /tmp/out || die "$*: no '$pattern' in: $(cat /tmp/out)"
}

# await PATTERN FILE. The lab's time limit ends a wait in vain.
await() {
    until grep -qs -- "$1" "$2"; do sleep 0.2; done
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

at_start=$(free_pages)
says '"vendor":"' holdfast info --json
says . holdfast dmesg
./probe copies

echo "A failed create leaves nothing behind"
channel='channel=["connection=file,path=/run/holdfast/out", "connection=socket,path=/run/holdfast/io"]'
refuses 'cannot open kernel /none' holdfast create $config kernel=/none
refuses 'cannot be booted' holdfast create $config kernel=$config "$channel" 'disk=["/dev/lab/0"]'
refuses 'MB are free' holdfast create $config memory=1000000
refuses 'cannot use disk /none' holdfast create $config 'disk=["/none"]'
refuses 'given twice' holdfast create $config 'disk=["/dev/lab/0", "/dev/vda"]'
refuses 'no guest "example"' holdfast wait example
says '^\[\]$' holdfast list --json
[ "$(find /run/holdfast /var/log/holdfast ! -type d)" = /run/holdfast/lock ] || die "files are left"
says "^$at_start$" free_pages

echo "Two guests run"
holdfast create $config name=a 'disk=["/dev/lab/0"]' "$channel"
holdfast create $config name=b 'disk=["/dev/lab/1", "/dev/lab/2", "/dev/lab/3", "/dev/lab/4"]'
type_into a 'echo first >/data/first; sync /data/first; echo hello >/dev/hvc0'
type_into b 'echo lost >/data/lost; sync /data/lost'
for disk in vdb vdc vdd; do
    type_into b "mkdir /$disk && mount -t ext4 -o data=vma /dev/$disk /$disk && touch /$disk/f && sync /$disk/f"
done
await hello /run/holdfast/out
type_into a 'exec 3<>/dev/hvc1; stty raw -echo <&3; (head -n 1 <&3 | tr a-z A-Z >&3 &)'
says '^PING$' ./probe ask /run/holdfast/io ping
says '^a  *[0-9]*  *128  *1  *running' holdfast list
says '"disk":"/dev/lab/0","offset":0,"state":"open","pages":[1-9]' holdfast journal a --json
says '^700$' stat -c %a /run/holdfast/a.control
refuses 'already a guest "a"' holdfast create $config name=a
refuses 'in use by guest "a"' holdfast create $config 'disk=["/dev/vda,,,ro"]'
refuses 'destroy it first' holdfast recover --discard a
holdfast recover

echo "On a terminal, Ctrl-] leaves the console and restores the terminal"
mkdir -p /dev/pts && mount -t devpts devpts /dev/pts
{ until grep -qs '/ #' /tmp/terminal; do echo && sleep 1; done && printf '\035' && await left /tmp/terminal; } |
    ./script -qfc 'stty -g >/tmp/before; holdfast console a; stty -g >/tmp/after; echo left' /tmp/terminal >/dev/null
cmp /tmp/before /tmp/after

echo "A replay that fails keeps its journals"
for disk in 1 2 3 4; do blockdev --setro /dev/lab/$disk; done
refuses 'journal is kept' holdfast destroy b
refuses 'journal is kept' holdfast wait b
says 'cannot write the disk' cat /var/log/holdfast/b.log
for disk in 1 2 3 4; do blockdev --setrw /dev/lab/$disk; done
# The next replay has to take a pool back from these.
says '^0 pools are free' ./probe abandon-rounds "$(field b id)" /dev/lab/1

echo "A killed device model keeps its journal and its disk"
kill -KILL "$(field a device_model_pid)"
refuses 'device model of guest "a" died' holdfast wait a
says needs_recovery holdfast list a
refuses 'waits for .holdfast recover' holdfast create $config 'disk=["/dev/lab/0"]'
blockdev --setro /dev/lab/0
refuses 'journal is kept' holdfast recover a
says '"state":"held","pages":[1-9]' holdfast journal a --json
blockdev --setrw /dev/lab/0
says '^a: recovered, [1-9]' holdfast recover a
says '"stop_reason":"destroyed","crashed":true,"disk_write_bytes":null' holdfast wait a --json

echo "Journals can be given up"
says discarded holdfast recover --discard b

echo "The recovered disk serves again, and SIGTERM recovers by itself"
rm /var/log/holdfast/a.console
holdfast create -c $config name=a 'disk=["/dev/lab/0"]' "$channel" >/tmp/attached &
await Ready /tmp/attached
type_into a 'cat /data/first /data/first >/data/second; sync /data/second'
kill -TERM "$(field a device_model_pid)"
says '"crashed":true,"disk_write_bytes":[0-9].*"replayed_blocks":[1-9]' holdfast wait a --json

wait
holdfast recover
rmmod holdfast_dom0 && insmod /lib/modules/holdfast_dom0.ko
says '^\[\]$' holdfast list --json
says "^$at_start$" free_pages
echo "Done"
