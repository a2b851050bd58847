//! Makes an ISO image on which GRUB starts a kernel.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail};

use crate::emulator::{Boot, Loader, alias};
use crate::{Lab, process};

pub const PACKAGES: &[&str] = &["grub-common", "grub-pc-bin", "xorriso"];
pub const UEFI_PACKAGES: &[&str] = &["grub-efi-amd64-bin", "mtools"];

impl Lab {
    /// Writes an ISO that boots on a BIOS, and for [`Loader::Uefi`] on UEFI as well.
    pub(crate) fn make_iso(&self, path: &Path, boot: &Boot, loader: Loader) -> Result<()> {
        let scratch = self.scratch()?;
        let directory = scratch.path().join("boot");
        fs::create_dir_all(directory.join("grub"))?;
        let mut config = String::from_utf8(self.sources.file("boot/grub/iso.cfg")?.into())?;
        config += "\nmenuentry Holdfast {\n";
        let mut load = |command: &str, name: &str, file: &Path, arguments: &str| -> Result<()> {
            alias(&directory, name, file)?;
            Ok(writeln!(config, "    {command} /boot/{name}{}", quoted(arguments))?)
        };
        match boot {
            Boot::Multiboot { kernel, options, modules } => {
                let version = if loader == Loader::Multiboot1 { "" } else { "2" };
                load(&format!("multiboot{version}"), "holdfast-hypervisor", kernel, options)?;
                for (index, module) in modules.iter().enumerate() {
                    let (command, name) = (format!("module{version}"), format!("module{index}"));
                    load(&command, &name, &module.path, &module.arguments)?;
                }
            }
            Boot::Linux { kernel, cmdline, initramfs } => {
                load("linux", "vmlinuz", kernel, cmdline)?;
                load("initrd", "initramfs", initramfs, "")?;
            }
            Boot::Iso(_) | Boot::FirstDisk => bail!("that has a boot loader of its own"),
        }
        fs::write(directory.join("grub/grub.cfg"), config + "}\n")?;

        self.install(PACKAGES)?;
        let mut grub = Command::new("grub-mkrescue");
        if loader == Loader::Uefi {
            self.install(UEFI_PACKAGES)?;
        } else {
            grub.arg("--directory=/usr/lib/grub/i386-pc");
        }
        grub.args(["--fonts=", "--locales=", "--themes="]);
        grub.arg("--output").arg(std::path::absolute(path)?);
        grub.args(["-volid", "HOLDFAST", "-follow-links", "."]).current_dir(scratch.path());
        process::output(&mut grub).map(drop)
    }
}

/// Each word of a command line after a space, and safe from GRUB's scripting.
fn quoted(line: &str) -> String {
    line.split_whitespace().map(|word| format!(" '{}'", word.replace('\'', r"'\''"))).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn words_stay_text() {
        assert_eq!(super::quoted("a=$b;\n}  it's"), r" 'a=$b;' '}' 'it'\''s'");
    }
}
