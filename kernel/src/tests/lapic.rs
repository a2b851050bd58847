//! The local APIC and its timer, through their MSRs.

use crate::guest::lapic::{Delivery, Lapic, Message};

const TASK_PRIORITY: u32 = 0x808;
const END_OF_INTERRUPT: u32 = 0x80b;
const SPURIOUS_VECTOR: u32 = 0x80f;
const COMMAND: u32 = 0x830;
const LVT_TIMER: u32 = 0x832;
const INITIAL_COUNT: u32 = 0x838;
const CURRENT_COUNT: u32 = 0x839;
const DIVIDE: u32 = 0x83e;
const TSC_DEADLINE: u32 = 0x6e0;

const MASKED: u64 = 1 << 16;
const PERIODIC: u64 = 1 << 17;
const DEADLINE: u64 = 2 << 17;
const BY_ONE: u64 = 0b1011;

/// APIC 2, enabled, after these writes at time 0.
fn lapic(writes: &[(u32, u64)]) -> Lapic {
    let mut lapic = Lapic::new(2);
    for &(msr, value) in [(SPURIOUS_VECTOR, 0x1ff)].iter().chain(writes) {
        assert_eq!(lapic.write(msr, value, 0), Some(None));
    }
    lapic
}

#[test]
fn interrupts_nest_by_priority_class() {
    let mut lapic = lapic(&[(TASK_PRIORITY, 0x30)]);
    [0x3f, 0x41, 0x42].into_iter().for_each(|vector| lapic.request(vector));
    assert_eq!([lapic.acknowledge(), lapic.acknowledge()], [Some(0x42), None]);
    lapic.request(0xff);
    assert_eq!(lapic.acknowledge(), Some(0xff));
    let registers = [0x80a, 0x812, 0x817, 0x821, 0x822].map(|msr| lapic.read(msr, 0).unwrap());
    assert_eq!(registers, [0xf0, 0b100, 1 << 31, 1 << 31, 0b10]);

    for next in [None, Some(0x41), None] {
        lapic.write(END_OF_INTERRUPT, 0, 0).unwrap();
        assert_eq!(lapic.acknowledge(), next);
    }
    lapic.write(TASK_PRIORITY, 0x2f, 0).unwrap();
    assert_eq!(lapic.acknowledge(), Some(0x3f));
}

#[test]
fn disabled_apic_takes_no_interrupt_and_masks_its_timer() {
    let mut lapic = lapic(&[(LVT_TIMER, 0x40), (SPURIOUS_VECTOR, 0xff)]);
    lapic.request(0x41);
    assert_eq!((lapic.pending(), lapic.read(LVT_TIMER, 0)), (None, Some(MASKED | 0x40)));
}

#[test]
fn reserved_registers_and_bits_fault() {
    let mut lapic = lapic(&[]);
    for (msr, value) in [
        (0x802, 0),
        (0x80e, 0),
        (END_OF_INTERRUPT, 1),
        (TASK_PRIORITY, 0x100),
        (LVT_TIMER, 1 << 32),
    ] {
        assert_eq!(lapic.write(msr, value, 0), None, "{msr:#x}");
    }
    assert_eq!([END_OF_INTERRUPT, 0x831, 0x83f, 0x8ff].map(|msr| lapic.read(msr, 0)), [None; 4]);
}

#[test]
fn no_access_panics() {
    let (mut lapic, mut random) = (lapic(&[]), fastrand::Rng::with_seed(1));
    let mut edgy =
        || [0, u64::MAX, u32::MAX.into(), random.u64(..) >> random.u8(..64)][random.usize(..4)];
    for msr in (0x800..0x840).chain([TSC_DEADLINE]).cycle().take(50_000) {
        let now = edgy();
        lapic.write(msr, edgy(), now);
        lapic.read(msr, now);
        assert!(lapic.poll_timer(now).is_none_or(|due| due > now || due == u64::MAX));
        assert!(lapic.acknowledge().is_none_or(|vector| vector >= 16));
    }
}

#[test]
fn commands_reach_their_targets() {
    let send = |command| lapic(&[]).write(COMMAND, command, 0).unwrap();
    for (command, delivery, targets) in [
        (0x1_0000_0041, Delivery::Fixed(0x41), 0b10),
        (0x20_0000_0041, Delivery::Fixed(0x41), 0),
        (0xffff_ffff_0000_0041, Delivery::Fixed(0x41), !0),
        (0x6_0000_0841, Delivery::Fixed(0x41), 0b110),
        (0x6_0000_0941, Delivery::Fixed(0x41), 0b010),
        (0x1_0006_0000_0841, Delivery::Fixed(0x41), 0),
        (0x4_0400, Delivery::Nmi, 0b100),
        (0x8_c500, Delivery::Init, !0),
        (0xc_069a, Delivery::Startup(0x9a), !0b100),
    ] {
        assert_eq!(send(command), Some(Message { delivery, targets }), "{command:#x}");
    }
    assert_eq!([0x8500, 0x200, 0x700].map(send), [None; 3], "INIT de-assert, SMI and ExtINT");
}

#[test]
fn msis_reach_their_targets() {
    let targets = |address| Message::from_msi(address, 0x41).map(|message| message.targets);
    let addresses = [0xfee0_3000, 0xfee0_3004, 0xfeef_f000, 0xfed0_0000, 0x1_fee0_0000];
    assert_eq!(addresses.map(targets), [Some(0b1000), Some(0b11), Some(!0), None, None]);
}

#[test]
fn one_shot_timer_counts_down_at_the_divided_rate() {
    for (configuration, divisor) in [(0, 2), (3, 16), (0b1000, 32), (0b1010, 128), (BY_ONE, 1)] {
        let mut lapic = lapic(&[(LVT_TIMER, 0x40), (DIVIDE, configuration), (INITIAL_COUNT, 100)]);
        assert_eq!(lapic.read(CURRENT_COUNT, 30 * divisor), Some(70));
        let due = 100 * divisor;
        assert_eq!((lapic.poll_timer(due - 1), lapic.pending()), (Some(due), None));
        assert_eq!((lapic.poll_timer(due), lapic.pending()), (None, Some(0x40)));
    }
}

#[test]
fn periodic_timer_keeps_its_phase_and_leaves_time_to_run() {
    let periodic =
        |count| lapic(&[(LVT_TIMER, PERIODIC | 0x40), (DIVIDE, BY_ONE), (INITIAL_COUNT, count)]);
    assert_eq!(periodic(1_000_000).poll_timer(3_500_000), Some(4_000_000));
    assert_eq!(periodic(1).poll_timer(1), Some(100_001));
}

#[test]
fn deadline_fires_once_and_is_dropped_with_its_mode() {
    let armed = || lapic(&[(LVT_TIMER, DEADLINE | 0x40), (TSC_DEADLINE, 500), (INITIAL_COUNT, 9)]);
    let mut lapic = armed();
    assert_eq!((lapic.poll_timer(499), lapic.read(TSC_DEADLINE, 499)), (Some(500), Some(500)));
    assert_eq!((lapic.poll_timer(500), lapic.read(TSC_DEADLINE, 500)), (None, Some(0)));
    assert_eq!(lapic.pending(), Some(0x40));

    for (msr, value) in
        [(LVT_TIMER, 0x40), (TSC_DEADLINE, 0), (LVT_TIMER, DEADLINE | MASKED | 0x40)]
    {
        let mut lapic = armed();
        lapic.write(msr, value, 0).unwrap();
        assert_eq!(
            (lapic.poll_timer(0), lapic.poll_timer(500), lapic.pending()),
            (None, None, None)
        );
    }
}
