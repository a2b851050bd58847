#!/bin/sh
# Two guests share a log, while everything around them fails in turn.
# shellcheck source=tests/system/command/prelude.sh
. ./prelude

log=/dev/lab/2
echo "log = '$log'; on_crash = 'restart'; memory = 128" >>$config

# both COMMAND
both() {
    type_into a "$1"
    type_into b "$1"
}

# booted N: waits until the Nth life of both offers a shell.
booted() {
    for name in a b; do eventually "^$1$" grep -c Ready /var/log/holdfast/$name.console; done
}

refuses 'not a Holdfast log' holdfast create $config log=/dev/lab/1 'disk=["/dev/lab/0,durability=logged"]'
says '^log  *ok' holdfast check $config 'disk=["/dev/lab/0,durability=logged"]'
refuses 'no such device' holdfast create $config log=/dev/vg/log 'disk=["/dev/lab/0,durability=logged"]'
# The second disk of guest a is a sparse image on a small file system.
sparse=/tmp/small/image
mkdir /tmp/small && mount -t tmpfs -o size=9M tmpfs /tmp/small
head -c 5242880 /dev/lab/3 >$sparse && truncate -s 8M $sparse
holdfast create $config name=a "disk=['/dev/lab/0,durability=logged', '$sparse,durability=logged']"
holdfast create $config name=b 'disk=["/dev/lab/1,durability=deferred"]'
booted 1
both 'echo 1 >>/data/f && sync /data/f'
says '^2$' sh -c "holdfast log $log | grep -c ' open '"
refuses 'in use by guest "a"' holdfast recover --log $log --disk /dev/lab/0

echo "The log's server is killed"
kill_server() {
    for process in /proc/[0-9]*; do
        ! grep -qs log-server "$process/cmdline" || { kill -KILL "${process#/proc/}" && return; }
    done
    die "there is no server"
}
kill_server
both 'echo 2 >>/data/f && sync /data/f'
says 'log_written_bytes_total{guest="a"} [1-9]' holdfast metrics

# outlasts CAUSE COMMAND CURE...: guest a's command waits for as long as CAUSE lasts, and then works.
outlasts() {
    cause=$1 command=$2 && shift 2
    type_into a "$command" &
    typist=$!
    await "the guest waits.*$cause" /var/log/holdfast/a.log
    sleep 2
    ! grep -q typed-42 /tmp/a.seen || die "the guest did not wait"
    "$@"
    wait $typist
}

echo "The log refuses writes for a while, and then an image has no room to grow"
type_into a 'mkdir /b && mount -t ext4 -o data=vma /dev/vdb /b'
blockdev --setro $log
outlasts 'cannot write the log' 'echo one >/b/f && sync /b/f' blockdev --setrw $log
cp $sparse /tmp/snapshot
! cat /dev/zero >/tmp/small/filler 2>/dev/null || die "there is no end to the space"
outlasts 'No space left' 'holdfast-workload stream /b/large 2 && sync /b/large' rm /tmp/small/filler

echo "A disk that lacks commits starts no guest until they are given up"
cp /tmp/snapshot /tmp/moved
moved='disk=["/tmp/moved,durability=logged"]'
refuses 'may lack commits.*/dev/vg/log does not exist' holdfast create $config log=/dev/vg/log "$moved"
refuses "recover --log $log --disk /tmp/moved" holdfast create $config log=/tmp/new/log "$moved"
refuses 'may lack commits' holdfast check $config log=/tmp/new/log 'disk=["/tmp/moved"]'
refuses "is a copy of $sparse" holdfast create $config "$moved"
cmp /tmp/snapshot /tmp/moved
if [ -e /dev/vg ] || [ -e /tmp/new ]; then die "a log was made"; fi
says discarded holdfast recover --log /tmp/new/log --disk /tmp/moved --discard
says 'warning.*needs fsck' holdfast create -p $config name=c log=/tmp/new/log "$moved"
holdfast destroy c
rm /tmp/moved /tmp/new/log

echo "A journal is handed over, and the disk is mounted, frozen and unmounted"
mount='mount -t ext4 -o data=vma /dev/vda /data'
both "echo 3 >>/data/f && sync /data/f && holdfast-workload shut-down /data && umount /data && $mount"
says 'by way of the log' cat /var/log/holdfast/a.log
both "fsfreeze --freeze /data && fsfreeze --unfreeze /data && umount /data && $mount"

echo "The device models are killed"
both 'echo 4 >>/data/f && sync /data/f'
kill -KILL "$(field a device_model_pid)" "$(field b device_model_pid)"
says '^b: recovered' holdfast recover b
cp $sparse /tmp/image && cat /tmp/snapshot >$sparse
refuses 'older snapshot' holdfast recover a
cat /tmp/image >$sparse
says '^a: recovered' holdfast recover
says 'from the log; not marked clean' cat /var/log/holdfast/a.log
booted 2
# shellcheck disable=SC2016 # The guest expands this.
type_into a 'mkdir /b && mount -t ext4 -r /dev/vdb /b && [ "$(cat /b/f /b/large | wc -c)" = 2097156 ]'

echo "dom0 panics, once the deferred commit is due"
type_into b 'echo 5 >>/data/f && sync /data/f'
eventually '"disk":"/dev/lab/1"[^}]*"records":[1-9]' holdfast log $log --json
type_into a 'echo 5 >>/data/f && sync /data/f'
echo c >/proc/sysrq-trigger
