//! The guest's clock, read as Linux reads it.

use crate::guest::clock::Clock;

#[test]
fn time_record_scales_any_tsc_rate_to_nanoseconds() {
    const HOUR_NS: u64 = 3_600_000_000_000;
    for tsc_khz in [1, 999_999, 1_000_000, 1_000_001, 2_000_000, 2_893_421, 5_800_000, u32::MAX] {
        let (clock, ticks) = (Clock::new(tsc_khz, 0, 0), u64::from(tsc_khz) * 3_600_000);
        let record = clock.time_record();
        let shifted = if record.shift < 0 { ticks >> -record.shift } else { ticks << record.shift };
        let ns = ((u128::from(shifted) * u128::from(record.multiplier)) >> 32) as u64;
        assert!(ns.abs_diff(HOUR_NS) < 2000, "an hour at {tsc_khz} kHz is {ns} ns");
        assert_eq!(clock.ticks_to_ns(ticks), HOUR_NS);
    }
}
