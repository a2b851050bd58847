//! The hypervisor's command line.

use crate::{BootError, GIB, MIB};
use arrayvec::ArrayString;
use log::LevelFilter;

#[derive(Debug, PartialEq, Eq)]
pub struct Options {
    /// In bytes. The default depends on the machine.
    pub dom0_memory: Option<u64>,
    pub log_level: LevelFilter,
    /// The serial port's I/O address.
    pub serial: Option<u16>,
}

impl Default for Options {
    fn default() -> Self {
        Self { dom0_memory: None, log_level: LevelFilter::Info, serial: Some(0x3f8) }
    }
}

impl Options {
    /// Also returns the first error, since the other options say where to report it.
    pub fn parse(command_line: &str) -> (Self, Result<(), BootError>) {
        let (mut options, mut result) = (Self::default(), Ok(()));
        for word in command_line.split_ascii_whitespace() {
            let error = |expected| BootError::BadOption { word: shortened(word), expected };
            result = result.and(options.set(word).map_err(error));
        }
        (options, result)
    }

    fn set(&mut self, word: &str) -> Result<(), &'static str> {
        match word.split_once('=') {
            Some(("dom0_mem", size)) => {
                self.dom0_memory = Some(parse_size(size).ok_or("give a size such as 512M or 4G")?);
            }
            Some(("log", level)) => {
                self.log_level = level.parse().map_err(|_| "give off, warn, info or debug")?;
            }
            Some(("serial", port)) => {
                let expected = "give com1 to com4, an I/O address such as 0x3f8, or none";
                self.serial = parse_port(port).ok_or(expected)?;
            }
            _ => return Err("the options are dom0_mem=, log= and serial="),
        }
        Ok(())
    }
}

fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let unit = match unit {
        "M" | "m" => MIB,
        "G" | "g" => GIB,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit).filter(|&size| size != 0)
}

fn parse_port(text: &str) -> Option<Option<u16>> {
    Some(Some(match text {
        "none" => return Some(None),
        "com1" => 0x3f8,
        "com2" => 0x2f8,
        "com3" => 0x3e8,
        "com4" => 0x2e8,
        _ => u16::from_str_radix(text.strip_prefix("0x")?, 16).ok().filter(|port| port % 8 == 0)?,
    }))
}

/// As much of `word` as fits, without characters that a terminal would act on.
fn shortened<const N: usize>(word: &str) -> ArrayString<N> {
    let mut text = ArrayString::new();
    let _ = word.escape_debug().try_for_each(|character| text.try_push(character));
    text
}
