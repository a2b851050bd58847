//! Disks and device names as configs for Xen have them.

use serde_json::{Value, json};

use super::{LEAST, read, with};
use crate::{Disk, Place};

fn disks(specs: &str) -> Value {
    with(&format!("disk = [{specs}]")).unwrap().0["disk"].take()
}

#[test]
fn every_form_of_a_disk_is_read() {
    let writable = [
        "/d,raw,xvda,rw",
        "/d,,xvda",
        "/d,,xvda,,",
        "vdev=xvda,target=/d",
        "vdev=xvda,backendtype=phy,target=/d,",
        "vdev=xvda, target=/d ",
        ",raw,xvda,w,target=/d",
        "format=raw,/d,xvda,w",
        "/d,raw,xvda,format=raw",
        "/d,,xvda,devtype=disk,discard,trusted,direct-io-safe",
        "backend=0,script=block,/d,,xvda",
        "backend=Domain-0,script=,devtype=,access=,vdev=xvda,target=/d",
        "cdrom,/d,,xvda:disk",
        "/d,raw,xvda,w,cdrom",
        "file:/d,xvda,w",
        "raw:/d,xvda,w",
        "tap2:tapdisk:aio:raw:/d,xvda,w",
        "phy:/d,ioemu:xvda,w",
        "phy:/d, ioemu:xvda:disk, w",
        "/d,ioemu:xvda,w",
        "vdev=xvda,file:target=/d",
    ];
    let read_only = [
        "/d, raw, xvda, r,",
        "/d,access=ro,vdev=xvda",
        "/d,,xvda,cdrom",
        "/d,,xvda,,cdrom",
        "vdev=xvda, devtype=cdrom, target=/d",
        "tap:aio:/d,xvda:cdrom",
        "file:/d,ioemu:xvda:cdrom,r",
        ",xvda:cdrom,r,target=/d",
    ];
    for (specs, read_only) in [(&writable[..], false), (&read_only, true)] {
        for spec in specs {
            let expected = json!([{"target": "/d", "vdev": "xvda", "read_only": read_only}]);
            assert_eq!(disks(&format!("'{spec}'")), expected, "{spec}");
        }
    }
    assert_eq!(disks("'/d,no-discard'")[0]["no_discard"], true);
    assert_eq!(disks("'/dev/by-path/pci-0:1=2'")[0]["target"], "/dev/by-path/pci-0:1=2");
}

#[test]
fn an_empty_drive_is_no_disk_and_takes_no_name_from_the_next() {
    for spec in [
        ",hdb:cdrom,r",
        ",,hdb:cdrom,r",
        ",,hdb,cdrom",
        ",empty,hdb:cdrom,r",
        ",ioemu:hdb:cdrom,r",
        "phy:,hdb:cdrom,r",
        "devtype=cdrom,,,hdb",
        "vdev=hdb,devtype=cdrom",
        "vdev=hdb,cdrom,format=empty",
        "vdev=hdb,access=r,devtype=cdrom,target=",
    ] {
        let text = format!("disk = ['/d,,hda', '{spec}', '/e,,hdc']; root = '/dev/hdc1'");
        let (config, warnings) = with(&text).unwrap();
        assert_eq!(config["disk"], disks("'/d,,hda', '/e,,hdc'"), "{spec}");
        assert_eq!(config["cmdline"], "root=/dev/vdb1");
        assert!(matches!(&warnings[..], [only] if only.contains("empty drive")), "{warnings:?}");
    }
}

#[test]
fn a_relative_target_is_looked_for_here_and_then_in_dev() {
    let here = |name| std::env::current_dir().unwrap().join(name);
    for (spec, target, warns) in [
        ("a.img", here("a.img"), false),
        ("phy:Cargo.toml,xvda,w", here("Cargo.toml"), false),
        ("phy:vg/web,xvda,w", "/dev/vg/web".into(), false),
        ("pts/ptmx,raw,xvda,w", "/dev/pts/ptmx".into(), true),
        ("./null", here("null"), false),
    ] {
        let (config, warnings) = with(&format!("disk = ['{spec}']")).unwrap();
        assert_eq!((&config["disk"][0]["target"], !warnings.is_empty()), (&json!(target), warns));
    }
}

#[test]
fn a_named_target_keeps_the_space_that_ends_its_files_name() {
    let file = tempfile::Builder::new().suffix(", 2 ").tempfile().unwrap();
    let spec = format!("'target={}'", file.path().display());
    assert_eq!(disks(&spec)[0]["target"], json!(file.path()));
}

#[test]
fn only_the_word_raw_settles_the_format() {
    for (spec, is_assumed) in [
        ("/d", true),
        ("/d,,xvda", true),
        ("format=,target=/d", true),
        ("file:/d,xvda,w", true),
        ("tap:aio:/d,xvda,w", true),
        ("/d,raw", false),
        ("format=raw,target=/d", false),
        ("raw:/d,xvda,w", false),
        ("phy:/d,xvda,w,format=raw", false),
    ] {
        let disk = Disk::parse(spec, Place::whole("g.cfg"), &mut Vec::new()).unwrap();
        assert_eq!(disk.format_is_assumed(), is_assumed, "{spec}");
    }
}

#[test]
fn options_tell_disks_apart_but_not_their_places() {
    let parse = |spec| Disk::parse(spec, Place::whole("g.cfg"), &mut Vec::new()).unwrap();
    let plain = parse("/d,raw");
    for disk in ["/d,raw,no-discard", "/d"].map(parse) {
        assert!(disk != plain && disk.place == plain.place, "{disk:?}");
        assert_eq!(serde_json::from_value::<Disk>(json!(disk)).unwrap(), disk);
    }
    assert!(parse("/d,raw,no-discard").no_discard() && !plain.no_discard());
}

#[test]
fn what_cannot_be_served_is_refused_with_the_remedy() {
    for (specs, cause) in [
        ("'/d,qcow2,xvda'", "qemu-img convert"),
        ("'tap:vhd:/d,xvda,w'", "qemu-img convert"),
        ("'drbd:app,xvda,w'", "attach the storage in dom0"),
        ("'/d,backend=storage'", "attach the storage in dom0"),
        ("'tap:sync:/d,xvda,w'", "`sync:` is no known prefix"),
        ("'/d,raw,colo'", "`colo` is not supported"),
        ("'/d,colo-host=peer'", "`colo-host` is not supported"),
        ("'/d,,hdc:floppy'", "`devtype` must be"),
        ("'raw:/d,hda,w,format=qcow2'", "given twice"),
        ("'/d,empty,hda'", "no target"),
        ("'null,raw,xvda,w'", "for the device, write /dev/null"),
        ("'file:pts/ptmx,xvda,w'", "for the device, write /dev/pts/ptmx"),
        ("',,hda'", "no target"),
        ("'target=/d,devtype=cdrom'", "must come last"),
        ("'/d,durability=logged,log=/l'", "a line of its own"),
        ("'/d,,xvdb2', '/e,,d1p2'", "two disks are called d1p2"),
        ("'/d,,data', '/e,,data'", "two disks are called data"),
    ] {
        let error = with(&format!("disk = [{specs}]")).unwrap_err();
        assert!(error.starts_with("g.cfg:3: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_disks_option_outside_its_string_is_refused() {
    for key in ["durability", "interval", "deltas", "write_once", "access", "format", "vdev"] {
        let error = with(&format!("disk = ['/d']\n{key} = 'x'")).unwrap_err();
        let remedy = format!("belongs in its string: disk = [\"PATH,{key}=VALUE\"]");
        assert!(error.starts_with("g.cfg:4: ") && error.ends_with(&remedy), "{error}");
    }
    assert!(with("no_discard = 1").unwrap_err().ends_with("[\"PATH,no-discard\"]"));
    let error = read(LEAST.as_bytes(), &["durability=logged"]).unwrap_err();
    assert!(error.starts_with("argument `durability=logged`: `durability` is an"), "{error}");
    assert!(with("bridge = 'br0'").unwrap().1[0].ends_with("belongs in a string of `vif`"));
}

#[test]
fn disks_are_sorted_only_if_all_have_names_such_as_xvda() {
    for (given, expected) in [
        ("xvdab xvdz sdc hda2 vda1", "vda1 hda2 sdc xvdz xvdab"),
        ("51728 51712", "51728 51712"),
        ("xvdb d0", "xvdb d0"),
        ("/dev/xvdb /dev/xvda", "/dev/xvdb /dev/xvda"),
    ] {
        let disks =
            disks(&given.split(' ').map(|vdev| format!("'/d,,{vdev}',")).collect::<String>());
        let names = disks.as_array().unwrap().iter().map(|disk| &disk["vdev"]);
        assert_eq!(Vec::from_iter(names), Vec::from_iter(expected.split(' ')));
    }
}

#[test]
fn root_finds_its_disk_under_every_name() {
    for (vdevs, given, expected) in [
        ("hda1 hda2", "/dev/hda2", "/dev/vdb"),
        ("hda", "/dev/hda2", "/dev/vda2"),
        ("sda1 sda2", "/dev/sda1", "/dev/vda"),
        ("sda sdc", "/dev/sdc15", "/dev/vdb15"),
        ("hda", "/dev/sda1", "/dev/vda1"),
        ("hda2", "/dev/xvda2", "/dev/vda"),
        ("xvda", "/dev/hda1", "/dev/vda1"),
        ("hda sda xvda", "/dev/xvda1", "/dev/vdc1"),
        ("xvda sda", "/dev/sda", "/dev/vdb"),
        ("xvda xvda1", "/dev/xvda1", "/dev/vdb"),
        ("d0 d1p2", "/dev/xvdb2", "/dev/vdb"),
        ("d0 d536p37", "/dev/xvdtq37", "/dev/vdb"),
        ("51712 51728", "/dev/xvdb1", "/dev/vdb1"),
        ("0x301 0x302", "/dev/hda2", "/dev/vdb"),
        ("xvda xvdb", "202:17", "/dev/vdb1"),
        ("hda1 hda2", "0302", "/dev/vdb"),
        ("xvda", "\"/dev/xvda1\"", "/dev/vda1"),
        ("vdb vdc", "/dev/vdb", ""),
        ("xvda", "/dev/sdb1", ""),
        ("hda1", "/dev/hda2", ""),
        ("xvda", "/dev/dm-0", ""),
        ("xvda", "254:1", ""),
        ("xvda", "LABEL=ca01", ""),
    ] {
        let specs: String = vdevs.split(' ').map(|vdev| format!("'/d,,{vdev}',")).collect();
        let (config, _) = with(&format!("disk = [{specs}]; root = '{given}'")).unwrap();
        let expected = if expected.is_empty() { given } else { expected };
        assert_eq!(config["cmdline"], format!("root={expected}"), "{given} among {vdevs}");
    }
}
