//! The log, as dom0 reads it.

use super::rig::Rig;
use crate::log_ring::LOG;
use core::fmt::Write;
use guest_abi::CALL_CONTROL;
use guest_abi::control::{CONTROL_READ_LOG, LogText};

/// No other test writes to the one log.
#[test]
fn reader_gets_the_latest_64_kib_in_order() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let mut read_from = |position| {
        let (mut piece, mut text) = (LogText { position, ..LogText::default() }, Vec::new());
        loop {
            piece = cpu.ask((CALL_CONTROL, CONTROL_READ_LOG), piece).unwrap();
            if piece.len == 0 {
                return (piece.position, String::from_utf8(text).unwrap());
            }
            text.extend(&piece.text[..piece.len as usize]);
        }
    };
    LOG.lock().write_str("first\n").unwrap();
    assert_eq!(read_from(0), (6, "first\n".into()));
    assert_eq!(read_from(u64::MAX), (6, String::new()));

    let flood: String = (0..20_000).map(|n| n.to_string() + "\n").collect();
    LOG.lock().write_str(&flood).unwrap();
    let end = 6 + flood.len() as u64;
    assert_eq!(read_from(6), (end, flood[flood.len() - (64 << 10)..].into()));
    assert_eq!(read_from(end - 6), (end, "19999\n".into()));
}
