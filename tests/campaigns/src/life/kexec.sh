# shellcheck shell=sh
# Another kernel takes over the disk, by kexec or after a panic.

# prepare_kernel SCENE OPTION...: for a kernel that mounts /data and goes on with SCENE.
prepare_kernel() {
    cp plan /lab/plan
    put "SEED=$SEED DEVICE=$DEVICE; . ./life.sh; $1; note end" /lab/command
    shift
    mkdir /tmp/next
    ln -s /data/vmlinuz /tmp/next/kernel
    put "$(sed 's/crashkernel=[^ ]*//' /proc/cmdline) $*" /tmp/next/cmdline
    (cd / && find . -xdev ! -path './data/*' | cpio -o -H newc >/tmp/next/initramfs)
}

# leave_by_kexec SCENE OPTION...
leave_by_kexec() {
    prepare_kernel "$@"
    holdfast-workload stream /data/kept 3
    start_work a
    note_synced a
    holdfast-workload kexec /tmp/next
}

kexec() { leave_by_kexec after_kexec; }

after_kexec() {
    holdfast-workload stream /tmp/kept 3
    cmp /tmp/kept /data/kept
    work b
}

kdump() { leave_by_kexec before_kdump crashkernel=192M; }

before_kdump() {
    prepare_kernel after_kdump nr_cpus=1 reset_devices
    holdfast-workload kdump /tmp/next
    rm /data/kept
    holdfast-workload stream /data/kept 3
    start_work c
    note_synced c
    put c /proc/sysrq-trigger
}

after_kdump() {
    head -c 1048576 /proc/vmcore >/data/vmcore
    after_kexec
}
