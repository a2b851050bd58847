#!/bin/sh
# A guest with the release's modules writes to a disk at each of two levels, and crashes.
# Prints what the commands that programs read say of it.
# shellcheck source=tests/system/command/prelude.sh
. ./prelude

show() {
    echo "\$ holdfast $*"
    holdfast "$@"
}

# Linux unpacks both archives, and the files of the second replace those of the first.
{ cat /boot/guest.cpio && find lib -type f | cpio -o -H newc; } >/tmp/guest.cpio
cat >>$config <<END
name = "old"
ramdisk = "/tmp/guest.cpio"
log = "/dev/lab/2"
disk = ["/dev/lab/0,raw,xvda,rw", "/dev/lab/1,raw,xvdb,rw,durability=logged"]
channel = ["name=notes,connection=file,path=/tmp/notes"]
END
show create -n $config 'vif=["mac=02:00:00:00:00:01,bridge=br0,vifname=old0,mtu=1400"]'
show check --json
show check $config --json

holdfast create $config >&2
type_into old 'cd / && md5sum lib/modules/ext4.ko lib/modules/jbd2.ko lib/modules/holdfast_guest.ko'
for module in lib/modules/*; do
    grep -q "$(md5sum "$module")" /tmp/old.seen || die "the guest has another $module"
done
type_into old 'mkdir /logged && mount -t ext4 -o data=vma /dev/vdb /logged'
for mount in /data /logged; do
    type_into old "mkdir $mount/d && cd $mount/d && holdfast-workload stream large 2 && sync large"
    type_into old 'holdfast-workload append small 10 && mv small renamed && sync .'
done

for command in list journal info dmesg top metrics; do show $command --json; done
show log /dev/lab/2 --json
show metrics

echo 'echo c >/proc/sysrq-trigger' | holdfast console old >/dev/null &
show wait old --json
