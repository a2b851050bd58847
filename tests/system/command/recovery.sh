#!/bin/sh
# Refusals, and recovery by hand.
# shellcheck source=tests/system/command/prelude.sh
. ./prelude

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
refuses 'no bridge br9' holdfast create $config 'vif=["bridge=br9"]' "$channel"
head -c 1048577 /dev/zero >/tmp/large.cfg
refuses 'at most 1 MiB' holdfast create /tmp/large.cfg
refuses 'no guest "example"' holdfast wait example
says '^\[\]$' holdfast list --json
[ "$(find /run/holdfast /var/log/holdfast ! -type d)" = /run/holdfast/lock ] || die "files are left"
says "^$at_start$" free_pages

echo "Two guests run"
holdfast create $config name=a 'disk=["/dev/lab/0"]' "$channel"
holdfast create $config name=b 'disk=["/dev/lab/1", "/dev/lab/2", "/dev/lab/3", "/dev/lab/4"]'
type_into a 'echo first >/data/first; sync /data/first; echo hello >/dev/hvc0'
# Linux writes back at once to a disk that has no share of the dirty pages, and a journal lets go
# of what is written. A paused guest does neither.
type_into b 'echo 20 | tee /sys/block/vd?/bdi/min_ratio'
# shellcheck disable=SC2016 # The guest expands these.
type_into b 'for d in vdb vdc vdd; do mkdir /$d && mount -t ext4 -o data=vma /dev/$d /$d; done'
type_into b 'echo lost | tee /data/lost /vdb/f /vdc/f /vdd/f && sync /data/lost /vd?/f'
holdfast pause b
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
on_terminal '/ #' '\035' 'holdfast console a'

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
refuses 'is needed for a, b' holdfast check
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
