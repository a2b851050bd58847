//! What is refused at mount: each time with the reason and the remedy, and with the disk unchanged.

use holdfast_tests::{Disk, Files, Script};

const REFUSAL: &str = "can't mount with data=vma";

#[test]
fn unfit_file_systems_and_devices_are_refused() {
    let command = r#"set -e
        umount /data
        insmod /lib/modules/loop.ko; insmod /lib/modules/dm-mod.ko
        make() { ./mke2fs -q -F -t ext4 -O has_journal,extent -E nodiscard "$@" >&2; }
        # refused DEVICE [OPTION]: prints what the kernel says.
        refused() {
            dmesg -c > /dev/null
            before=$(awk '{ print $5 }' /sys/block/vda/stat)
            if mount -t ext4 -o data=vma$2 $1 /data; then exit 1; fi
            [ $(awk '{ print $5 }' /sys/block/vda/stat) = $before ]
            dmesg | grep data=vma
        }
        make -b 1024 /dev/vda; refused /dev/vda
        make -b 4096 -O ^has_journal /dev/vda; refused /dev/vda
        make -b 4096 -O encrypt /dev/vda; refused /dev/vda
        make -b 4096 -I 256 -O inline_data /dev/vda; refused /dev/vda

        truncate -s 8M /tmp/journal; losetup /dev/loop0 /tmp/journal
        ./mke2fs -q -F -b 4096 -O journal_dev /dev/loop0 >&2
        make -b 4096 -J device=/dev/loop0 /dev/vda; refused /dev/vda

        make -b 4096 /dev/vda; refused /dev/vda ,noload
        ./dmsetup create volume --noudevsync --table "0 $(cat /sys/block/vda/size) linear /dev/vda 0"
        refused /dev/dm-0"#;
    let files = Files::default().host_program("/sbin/mke2fs").host_program("/sbin/dmsetup");
    let run = Script::try_().disk(&Disk::new(16)).files(&files).run(command).succeed();
    let expected = [
        ("block size is not 4096", "mkfs.ext4 -b 4096"),
        ("has no journal", "tune2fs -j"),
        ("encrypted files", "without -O encrypt"),
        ("outgrows its inode", "without -O inline_data"),
        ("journal is external", "tune2fs -O ^has_journal"),
        ("noload", "Leave out"),
        ("device-mapper", "virtio-blk disk or partition"),
    ];
    let output = run.text();
    assert_eq!(output.lines().count(), expected.len(), "{output}");
    for (line, (reason, remedy)) in output.lines().zip(expected) {
        assert!([REFUSAL, reason, remedy].iter().all(|part| line.contains(part)), "{line}");
    }
}

#[test]
fn mount_outside_holdfast_is_refused() {
    let disk = Disk::new(16);
    let before = disk.bytes();
    let cause = Script::try_().arg("--no-hypervisor").disk(&disk).run("true").fail();
    let parts = [REFUSAL, "not a guest of the Holdfast hypervisor", "Use data=journal"];
    assert!(parts.iter().all(|part| cause.contains(part)), "{cause}");
    assert!(disk.bytes() == before);
}
