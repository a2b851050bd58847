# shellcheck shell=bash
# What makes a Debian disk one of the test's machines. These run inside the disk.

# These only spare the emulator work, and time limits that it might not meet.
LINUX_OPTIONS='console=ttyS0 loglevel=5 mitigations=off cryptomgr.notests no_timer_check tsc=reliable
nowatchdog rodata=off lsm=capability audit=0 clearcpuid=erms,fsrm
initcall_blacklist=ftrace_check_for_weak_functions,trace_eval_init,tracer_init_tracefs
systemd.default_timeout_start_sec=3600 systemd.show_status=error'
LINUX_OPTIONS=${LINUX_OPTIONS//$'\n'/ }
NEEDLESS_UNITS=(e2scrub_reap.service getty.target timers.target modprobe@.service
    systemd-journal-flush.service systemd-pstore.service systemd-binfmt.service
    dev-{hugepages,mqueue}.mount sys-kernel-{debug,tracing,config}.mount sys-fs-fuse-connections.mount)

# make_bootable [OPTION]
make_bootable() {
    printf '%s\n' GRUB_TIMEOUT=0 GRUB_TERMINAL=console GRUB_CMDLINE_LINUX_DEFAULT= \
        "GRUB_CMDLINE_LINUX='$LINUX_OPTIONS ${1-}'" >/etc/default/grub.d/test.cfg
    grub-install --target=i386-pc --locales= --fonts= "$BOOT_DISK"
    update-grub
}

install_package() {
    apt-get -qq --no-install-recommends -o Dpkg::Use-Pty=0 install "./$1"_*.deb
    dpkg --verify "$1"
}

# run_at_boot NAME: with its output on the console.
run_at_boot() {
    install "/opt/$1" /usr/local/bin
    cat >/etc/systemd/system/test.service <<END
[Unit]
After=holdfast-guests.service systemd-logind.service
[Service]
ExecStart=/usr/local/bin/$1
StandardOutput=tty
[Install]
WantedBy=multi-user.target
END
    systemctl enable test.service
    systemctl mask "${NEEDLESS_UNITS[@]}"
}

# set_up_guest NAME: also leaves its kernel for the host.
set_up_guest() {
    run_at_boot "$1"
    install -D /vmlinuz /initrd.img --target-directory "guests/$1"
}

set_up_web() {
    install holdfast-workload /usr/local/bin
    sed -i 's/errors=remount-ro/&,data=vma/' /etc/fstab
    set_up_guest web
    make_bootable rootflags=data=vma
}

set_up_stock() {
    set_up_guest stock
}

# guest_config NAME DISK
guest_config() {
    cat >"/etc/holdfast/auto/$1.cfg" <<END
name = "$1"
memory = 384
kernel = "/var/lib/guests/$1/vmlinuz"
ramdisk = "/var/lib/guests/$1/initrd.img"
root = "/dev/vda1"
extra = "ro net.ifnames=0 $LINUX_OPTIONS"
disk = ["$2,raw,xvda,rw"]
vif = ["bridge=br0"]
on_crash = "restart"
END
}

set_up_host() {
    make_bootable
    install_package holdfast
    cp -R guests /var/lib
    guest_config web /dev/disk/by-id/virtio-1
    guest_config stock /dev/disk/by-id/virtio-2
    install -d /etc/systemd/system/holdfast-guests.service.d
    printf '[Service]\nExecStartPre=ip link add br0 up type bridge\n' \
        >/etc/systemd/system/holdfast-guests.service.d/bridge.conf
    run_at_boot host
}
