//! The hypervisor's command line.

use holdfast_boot::options::Options;
use log::LevelFilter;

use crate::machine::{GIB, MIB};

fn parse(line: &str) -> Options {
    let (options, result) = Options::parse(line);
    assert_eq!(result, Ok(()), "{line}");
    options
}

#[test]
fn options_come_in_any_order_and_the_last_wins() {
    let default = Options { dom0_memory: None, log_level: LevelFilter::Info, serial: Some(0x3f8) };
    assert_eq!(parse(" "), default);
    assert_eq!(
        parse("serial=com1 log=debug\tdom0_mem=4G  serial=none"),
        Options { dom0_memory: Some(4 * GIB), log_level: LevelFilter::Debug, serial: None }
    );
    assert_eq!(parse("dom0_mem=512m").dom0_memory, Some(512 * MIB));
    let ports = ["com2", "com3", "com4", "0xe010"];
    let ports = ports.map(|port| parse(&format!("serial={port}")).serial.unwrap());
    assert_eq!(ports, [0x2f8, 0x3e8, 0x2e8, 0xe010]);
}

#[test]
fn bad_option_is_named_with_what_would_do() {
    for (word, advice) in [
        ("dom0_mem=512", "512M or 4G"),
        ("dom0_mem=0M", "512M or 4G"),
        ("dom0_mem=G", "512M or 4G"),
        ("dom0_mem=1.5G", "512M or 4G"),
        ("dom0_mem=99999999999G", "512M or 4G"),
        ("log=loud", "info or debug"),
        ("serial=com5", "com1 to com4"),
        ("serial=0xffff", "com1 to com4"),
        ("serial=0x10000", "com1 to com4"),
        ("dom0_mem", "the options are"),
        ("noreboot", "the options are"),
    ] {
        let message = Options::parse(word).1.unwrap_err().to_string();
        assert!(message.contains(&format!("\"{word}\"")) && message.contains(advice), "{message}");
    }
}

#[test]
fn first_error_is_reported_on_the_port_that_a_later_option_names() {
    let (options, result) = Options::parse("first serial=com2 second");
    assert_eq!(options.serial, Some(0x2f8));
    assert!(result.unwrap_err().to_string().contains("\"first\""));
}

#[test]
fn bad_option_is_shown_short_and_as_plain_text() {
    let message = Options::parse(&"\x1b[2Jé".repeat(200)).1.unwrap_err().to_string();
    assert!(message.len() < 120 && !message.contains(char::is_control), "{message}");
}
