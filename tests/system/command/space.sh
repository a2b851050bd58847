#!/bin/sh
# The host gets back what guests do not need: their journals' memory, and discarded blocks.
# shellcheck source=tests/system/command/prelude.sh
. ./prelude

dm() { DM_DISABLE_UDEV=1 ./dmsetup --noudevsync "$@"; }

free_mb() { echo $(($(free_pages) / 256)); }

# Has the neighbour's journal hold 24 MB, which nothing but a checkpoint takes home.
fill_journal() {
    type_into neighbour "head -c 24m /dev/zero >/data/$1 && sync /data/$1"
}

for module in /lib/modules/dm-mod /lib/modules/crc32c_generic libcrc32c dm-bufio dm-bio-prison \
    dm-persistent-data dm-thin-pool; do
    insmod $module.ko
done
dm create metadata --table '0 8192 linear /dev/lab/1 0'
dm create chunks --table '0 32768 linear /dev/lab/1 8192'
dm create pool --table '0 32768 thin-pool /dev/mapper/metadata /dev/mapper/chunks 2048 0'
dm message pool 0 'create_thin 0'
dm create thin --table '0 262144 thin /dev/mapper/pool 0'
# This file system has no holes.
mkdir /tmp/ramfs && mount -t ramfs ramfs /tmp/ramfs
truncate -s 1M /tmp/ramfs/image /tmp/solid
holdfast create $config name=neighbour memory=160 \
    'disk=["/dev/lab/0", "/dev/mapper/thin", "/tmp/ramfs/image", "/tmp/solid,no-discard"]' \
    'cmdline+=" sysctl.vm.dirty_background_ratio=80 sysctl.vm.dirty_ratio=90"'

echo "A discard frees a thin volume's chunks, also where the guest has to cut it in two"
type_into neighbour 'dd if=/dev/zero of=/dev/vdb bs=1M seek=62 count=6 conv=fsync'
says ' thin 12288 ' dm status thin
type_into neighbour 'blkdiscard -o 4096 /dev/vdb'
says ' thin 0 ' dm status thin

echo "Storage that frees nothing is named once, and no-discard is obeyed"
type_into neighbour 'blkdiscard /dev/vdc && blkdiscard /dev/vdc && ! blkdiscard /dev/vdd'
says '^1$' grep -c 'disk 2: its storage takes no discards' /var/log/holdfast/neighbour.log

echo "A guest gets the memory that a journal took after it was destroyed"
echo "name='big'; kernel='/files/halt'; memory=$(($(free_mb) - 4))" >/tmp/big.cfg
holdfast create /tmp/big.cfg && holdfast destroy big
fill_journal first
refuses 'MB are free' holdfast create /tmp/big.cfg memory=100000
refuses 'already a guest' holdfast create /tmp/big.cfg name=neighbour
holdfast pause neighbour
refuses 'MB are free' holdfast create /tmp/big.cfg
holdfast unpause neighbour
echo "Asking has emptied the journal"
eventually '"pages":[0-9]\{1,2\},' holdfast journal neighbour --json
fill_journal second
says '^memory  *warning .*must wait' holdfast check /tmp/big.cfg
says 'waiting for other guests' holdfast create /tmp/big.cfg
holdfast destroy big

echo "So does one that restarts"
holdfast create -p /tmp/big.cfg kernel=/files/tiny ramdisk=/etc/group "memory=$(($(free_mb) - 12))" \
    'disk=["/dev/lab/2"]' on_crash=restart
blockdev --setro /dev/lab/2
holdfast unpause big
refuses 'journal is kept' holdfast wait big
fill_journal third
blockdev --setrw /dev/lab/2
holdfast recover big
says 'started as domain' grep -A 9 restarting /var/log/holdfast/big.log
echo "Done"
