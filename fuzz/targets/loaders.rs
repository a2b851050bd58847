//! Any file is either loaded inside the guest's RAM, or refused. `holdfast check` foresees which.

#![cfg_attr(fuzzing, no_main)]

use guest_abi::{GUEST_LOW_RAM_END, PAGE_SIZE};
use holdfast_fuzz::{Input, spoilt_kernel};
use holdfast_machine::{Error, Spec, check_boot};
use holdfast_machine_rig::rig::{self, Rig};

holdfast_fuzz::target!(
    loaders,
    seeds: 600,
    bytes: 1000,
    reaches: ["Linux", "PVH", "Multiboot 1", "Multiboot 2", "bad kernel", "no room", "bad line"],
);

fn loaders(input: &mut Input) {
    let kernel = rig::file(&spoilt_kernel(input));
    let pages = input.pick(&[16 << 10, 16 << 10, 1, 256, 257, 513, 6144, 5 << 18]);
    let memory_bytes = (pages + input.below(2)) * PAGE_SIZE;
    let ramdisk = input.one_in(2).then(|| rig::file(&vec![7; input.index(3 * 4096)]));
    let filler = "x".repeat(input.pick(&[0, 0, 0, 0, 250, 2040, 4090, 65_530]));
    let cmdline = filler + &String::from_utf8_lossy(input.bytes(8));

    let foreseen = check_boot(&kernel, ramdisk.as_ref(), &cmdline, memory_bytes);
    let started = Rig::try_start(Spec { kernel, ramdisk, cmdline, memory_bytes, ..rig::spec() });
    let refusal = started.as_ref().err().map(Error::to_string);
    assert_eq!(foreseen.err().map(|error| error.to_string()), refusal);
    input.reach(match started {
        Ok(rig) => {
            let start = rig.domain.state().start.unwrap();
            assert!(u64::from(start.eip) < memory_bytes.min(GUEST_LOW_RAM_END));
            match (start.eax, start.esi) {
                (0x2bad_b002, _) => "Multiboot 1",
                (0x36d7_6289, _) => "Multiboot 2",
                (_, 0) => "PVH",
                _ => "Linux",
            }
        }
        Err(Error::BadKernel(_)) => "bad kernel",
        Err(Error::TooLarge { .. } | Error::DoesNotFit { .. }) => "no room",
        Err(Error::CommandLineTooLong { .. } | Error::CommandLineHasZero) => "bad line",
        Err(error) => panic!("the file is at fault, and the error does not say so: {error:?}"),
    });
}
