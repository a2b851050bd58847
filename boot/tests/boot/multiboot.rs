//! What Multiboot 1 and 2 loaders hand over, laid out as their specifications say.

use std::ops::Range;

use holdfast_boot::handover::{Handover, MAP_ENTRIES, Region};
use holdfast_boot::{BootError, BootMemory};
use zerocopy::IntoBytes;

use crate::machine::{GIB, MIB, Memory, pc, ram, reserved};

const MAGIC_1: u32 = 0x2bad_b002;
const MAGIC_2: u32 = 0x36d7_6289;
const INFO: u32 = 0x1000;

#[derive(Clone)]
struct Loader {
    name: &'static str,
    command_line: Vec<u8>,
    modules: Vec<(Range<u64>, &'static str)>,
    map: Vec<Region>,
}

fn grub() -> Loader {
    Loader {
        name: "GRUB 2.06-13",
        command_line: "dom0_mem=1G log=debug".into(),
        modules: vec![(GIB..GIB + 5, "root=/dev/sda1 ro"), (0x2_0000..0x2_0007, "ignored")],
        map: pc(8 * GIB).memory_map.to_vec(),
    }
}

fn terminated(text: &[u8]) -> Vec<u8> {
    [text, &[0]].concat()
}

fn tag(kind: u32, body: &[u8]) -> Vec<u8> {
    let mut tag = [[kind, 8 + body.len() as u32].as_bytes(), body].concat();
    tag.resize(tag.len().next_multiple_of(8), 0xee);
    tag
}

fn read_tags(tags: &[u8]) -> Result<Handover, BootError> {
    let mut memory = Memory::new(MIB);
    memory.write(INFO.into(), &[[8 + tags.len() as u32, 0].as_bytes(), tags].concat()[..]);
    Handover::read(&memory, MAGIC_2, INFO)
}

impl Loader {
    fn version_1(&self) -> Result<Handover, BootError> {
        let (mut memory, mut next) = (Memory::new(MIB), 0x2000);
        let mut store = |bytes: &[u8]| {
            let place = memory.place(next, bytes);
            next = place.end;
            place.start as u32
        };
        let module = |(range, line): &(Range<u64>, &str)| {
            [range.start as u32, range.end as u32, store(&terminated(line.as_bytes())), 0]
        };
        let modules: Vec<_> = self.modules.iter().map(module).collect();
        // An entry says how long it is, and may be longer than its three fields.
        let entry = |region: &Region| [24u32.as_bytes(), region.as_bytes(), &[0xee; 4]].concat();
        let map: Vec<_> = self.map.iter().flat_map(entry).collect();

        let mut info = [0; 17];
        info[0] = (1 << 2) | (1 << 3) | (u32::from(!map.is_empty()) << 6) | (1 << 9);
        info[4] = store(&terminated(&self.command_line));
        (info[5], info[6]) = (modules.len() as u32, store(modules.as_bytes()));
        (info[11], info[12]) = (map.len() as u32, store(&map));
        info[16] = store(&terminated(self.name.as_bytes()));
        memory.write(INFO.into(), &info);
        Handover::read(&memory, MAGIC_1, INFO)
    }

    /// All but the final tag.
    fn tags(&self) -> Vec<u8> {
        let mut tags = tag(1, &terminated(&self.command_line));
        tags.extend(tag(2, &terminated(self.name.as_bytes())));
        for (range, line) in &self.modules {
            let ends = [range.start as u32, range.end as u32];
            tags.extend(tag(3, &[ends.as_bytes(), &terminated(line.as_bytes())].concat()));
        }
        let entries = self.map.iter().flat_map(|region| [region.as_bytes(), &[0; 4]].concat());
        tags.extend(tag(6, &[[24u32, 0].as_bytes(), &entries.collect::<Vec<_>>()].concat()));
        tags
    }

    fn both_versions(&self) -> [Result<Handover, BootError>; 2] {
        [self.version_1(), read_tags(&[self.tags(), tag(0, &[])].concat())]
    }
}

#[test]
fn both_versions_give_the_same_facts() {
    for handover in grub().both_versions().map(Result::unwrap) {
        assert_eq!(&handover.command_line, "dom0_mem=1G log=debug");
        assert_eq!(&handover.dom0_command_line, "root=/dev/sda1 ro");
        assert_eq!(handover.modules[..], [GIB..GIB + 5, 0x2_0000..0x2_0007]);
        assert_eq!(handover.memory_map[..], grub().map);
        assert_eq!(handover.acpi_pointer, None);
    }
}

#[test]
fn file_names_from_loaders_other_than_grub_are_no_arguments() {
    let (command_line, modules) = ("/boot/holdfast log=off".into(), vec![(0..1, "/boot/vmlinuz")]);
    let handover = Loader { name: "qemu", command_line, modules, ..grub() }.version_1().unwrap();
    assert_eq!((&*handover.command_line, &*handover.dom0_command_line), ("log=off", ""));
}

#[test]
fn hundreds_of_neighbours_in_a_map_from_uefi_are_joined() {
    let piece = |n| if n == 300 { reserved } else { ram }(n * MIB..(n + 1) * MIB);
    let joined = [ram(0..300 * MIB), reserved(300 * MIB..301 * MIB), ram(301 * MIB..600 * MIB)];
    for handover in (Loader { map: (0..600).map(piece).collect(), ..grub() }).both_versions() {
        assert_eq!(handover.unwrap().memory_map[..], joined);
    }
}

#[test]
fn what_cannot_be_kept_whole_is_refused() {
    let islands = (0..=MAP_ENTRIES as u64).map(|n| ram(2 * n * MIB..(2 * n + 1) * MIB)).collect();
    for (loader, error) in [
        (Loader { map: vec![], ..grub() }, BootError::NoMemoryMap),
        (Loader { map: islands, ..grub() }, BootError::TooLong("memory map")),
        (Loader { command_line: vec![b'a'; 2048], ..grub() }, BootError::TooLong("command line")),
        (Loader { command_line: vec![b'a'; 9000], ..grub() }, BootError::TooLong("command line")),
        (Loader { command_line: vec![0xff], ..grub() }, BootError::NotText),
        (Loader { modules: vec![(0..1, ""); 9], ..grub() }, BootError::TooLong("list of modules")),
        (
            Loader { modules: vec![(Range { start: 9, end: 8 }, "")], ..grub() },
            BootError::NotMultiboot,
        ),
    ] {
        for result in loader.both_versions() {
            assert_eq!(result.err().as_ref(), Some(&error));
        }
    }
    assert_eq!(Handover::read(&Memory::new(0), 0, 0).err(), Some(BootError::NotMultiboot));
}

#[test]
fn newer_acpi_pointer_is_preferred_in_either_order() {
    let (old, new) = (&tag(14, &[1; 20])[..], &tag(15, &[2; 36])[..]);
    let pointer = |first: &[u8], second: &[u8]| {
        read_tags(&[&grub().tags()[..], first, second, &tag(0, &[])].concat()).unwrap().acpi_pointer
    };
    assert_eq!([pointer(old, new), pointer(new, old)], [Some([2; 36]); 2]);
    assert_eq!(pointer(old, &[]).unwrap()[18..22], [1, 1, 0, 0]);
}

#[test]
fn damaged_tags_are_refused_or_read_but_never_followed_out_of_bounds() {
    let tags = [grub().tags(), tag(0, &[])].concat();
    for at in 0..tags.len() {
        assert!(read_tags(&tags[..at]).is_err(), "cut at {at}");
        for byte in [0, 1, 0x7f, 0xff] {
            let mut damaged = tags.clone();
            damaged[at] = byte;
            let _ = read_tags(&damaged);
        }
    }
}
