# shellcheck shell=bash
# Mounts a Debian disk, whose first partition is its root, and runs commands in it. The scripts that
# use this run as root in mount and process namespaces of their own, so nothing outlives them.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin LC_ALL=C DEBIAN_FRONTEND=noninteractive
unset TMPDIR

root=/mnt

# attach IMAGE COMMAND...: runs COMMAND on the root partition, and then mounts that at $root.
attach() {
    local image=$1 name major minor
    shift
    loop=$(losetup --find --partscan --show "$image")
    # The kernel detaches it when the last user has gone.
    exec 9<"$loop"
    losetup --detach "$loop"
    # Not every kernel reads partition tables itself.
    partx --update "$loop"
    # From here on there is no disk of this machine's to be seen, but this one.
    mount -t tmpfs tmpfs $root
    cp -a /dev/{fd,null,random,urandom,zero} $root
    for name in "${loop#/dev/}" "${loop#/dev/}p1"; do
        IFS=: read -r major minor <"/sys/class/block/$name/dev"
        mknod "$root/$name" b "$major" "$minor"
    done
    mount --no-mtab --move $root /dev

    "$@" "${loop}p1"
    uuid=$(blkid --probe --output value --match-tag UUID "${loop}p1")
    install -d /dev/disk/by-uuid
    ln -s "${loop}p1" "/dev/disk/by-uuid/$uuid"
    mount -t ext4 -o nobarrier,noinit_itable "${loop}p1" $root
}

# Gives the mounted disk what apt and GRUB need.
furnish() {
    mount -t proc proc $root/proc
    mount -t sysfs -o ro sysfs $root/sys
    mount -t tmpfs tmpfs $root/run
    mount --bind /dev $root/dev
    cp /etc/resolv.conf /etc/hosts $root/etc
}

inside() {
    chroot $root "$@"
}

apt_install() {
    inside apt-get -qq --no-install-recommends -o Dpkg::Use-Pty=0 -o Dpkg::Options::=--force-unsafe-io install "$@"
}
