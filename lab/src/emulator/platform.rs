//! What runs the machine: KVM where the host offers nested virtualization, and else an emulator.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;

/// Whose virtualization a processor has.
#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Cpu {
    #[default]
    Amd,
    Intel,
}

impl Cpu {
    fn virtualization(self) -> &'static str {
        match self {
            Self::Amd => "AMD-V",
            Self::Intel => "VT-x",
        }
    }

    /// KVM's module for this vendor, and the parameters that must be on for it to run Holdfast.
    fn kvm_module(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Amd => ("kvm_amd", &["nested", "npt"]),
            Self::Intel => ("kvm_intel", &["nested", "ept", "unrestricted_guest"]),
        }
    }
}

/// Whether to use KVM.
#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Accel {
    #[default]
    Auto,
    Kvm,
    #[value(alias = "tcg")]
    Emulator,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Platform {
    pub cpu: Cpu,
    pub kvm: bool,
    /// Why KVM is not used, if it would have been.
    obstacle: Option<String>,
}

impl Platform {
    /// QEMU's TCG for AMD, and Bochs for Intel.
    pub fn emulated(cpu: Cpu) -> Self {
        Self { cpu, kvm: false, obstacle: None }
    }

    /// With no `cpu`, it is this machine's under KVM, and otherwise AMD.
    pub fn choose(cpu: Option<Cpu>, accel: Accel) -> Result<Self> {
        Self::choose_under(Path::new("/"), cpu, accel)
    }

    fn choose_under(root: &Path, cpu: Option<Cpu>, accel: Accel) -> Result<Self> {
        let emulated = Self::emulated(cpu.unwrap_or_default());
        if accel == Accel::Emulator {
            return Ok(emulated);
        }
        match nested_kvm(root, cpu) {
            Ok(cpu) => Ok(Self { cpu, kvm: true, obstacle: None }),
            Err(obstacle) if accel == Accel::Kvm => bail!("--accel kvm: {obstacle:#}"),
            Err(obstacle) => Ok(Self { obstacle: Some(format!("{obstacle:#}")), ..emulated }),
        }
    }

    pub(crate) fn is_bochs(&self) -> bool {
        self.cpu == Cpu::Intel && !self.kvm
    }
}

impl std::fmt::Display for Platform {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let how = match self.kvm {
            true => "QEMU with KVM and nested",
            false if self.is_bochs() => "Bochs, which emulates",
            false => "QEMU, which emulates",
        };
        write!(out, "{how} {}", self.cpu.virtualization())?;
        self.obstacle.iter().try_for_each(|obstacle| write!(out, " ({obstacle})"))
    }
}

/// Returns the vendor whose virtualization KVM can pass on, or why it cannot.
fn nested_kvm(root: &Path, wanted: Option<Cpu>) -> Result<Cpu> {
    let parameters = |cpu: Cpu| root.join(format!("sys/module/{}/parameters", cpu.kvm_module().0));
    let cpu = Cpu::value_variants().iter().copied().find(|&cpu| parameters(cpu).is_dir());
    let cpu = cpu.context("this machine offers no nested KVM")?;
    let offer = cpu.virtualization();
    ensure!(wanted.is_none_or(|it| it == cpu), "this machine's KVM has only {offer}");
    let (module, needed) = cpu.kvm_module();
    for name in needed {
        let value = fs::read_to_string(parameters(cpu).join(name)).unwrap_or_default();
        ensure!(matches!(value.trim(), "Y" | "1"), "nested KVM needs {module} with {name}=1");
    }
    let device = File::options().read(true).write(true).open(root.join("dev/kvm"));
    device.context("cannot open /dev/kvm")?;
    Ok(cpu)
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    /// A root directory with /dev/kvm, and a module whose parameters are all on.
    fn host(cpu: Cpu) -> TempDir {
        let root = TempDir::new().unwrap();
        let ((module, names), on) = (cpu.kvm_module(), if cpu == Cpu::Amd { "1\n" } else { "Y\n" });
        let parameters = names.iter().map(|name| format!("sys/module/{module}/parameters/{name}"));
        for path in parameters.chain(["dev/kvm".into()]).map(|name| root.path().join(name)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, on).unwrap();
        }
        root
    }

    fn choice(root: &TempDir, cpu: Option<Cpu>, accel: Accel) -> String {
        let choice = Platform::choose_under(root.path(), cpu, accel);
        choice.map_or_else(|error| error.to_string(), |platform| platform.to_string())
    }

    #[test]
    fn nested_kvm_is_used_unless_the_flags_rule_it_out() {
        let (amd, intel) = (host(Cpu::Amd), host(Cpu::Intel));
        assert_eq!(choice(&amd, None, Accel::Auto), "QEMU with KVM and nested AMD-V");
        assert_eq!(choice(&intel, None, Accel::Auto), "QEMU with KVM and nested VT-x");
        assert_eq!(choice(&intel, Some(Cpu::Intel), Accel::Kvm), "QEMU with KVM and nested VT-x");
        assert_eq!(choice(&intel, None, Accel::Emulator), "QEMU, which emulates AMD-V");
        assert_eq!(
            choice(&amd, Some(Cpu::Intel), Accel::Auto),
            "Bochs, which emulates VT-x (this machine's KVM has only AMD-V)"
        );
    }

    #[test]
    fn each_obstacle_to_kvm_is_named() {
        type Damage = fn(&Path) -> std::io::Result<()>;
        let cases: [(Damage, &str); 4] = [
            (|root| fs::remove_dir_all(root.join("sys")), "no nested KVM"),
            (
                |root| fs::write(root.join("sys/module/kvm_intel/parameters/nested"), "N"),
                "nested=1",
            ),
            (|root| fs::write(root.join("sys/module/kvm_intel/parameters/ept"), "N"), "ept=1"),
            (|root| fs::remove_file(root.join("dev/kvm")), "cannot open /dev/kvm"),
        ];
        for (damage, obstacle) in cases {
            let root = host(Cpu::Intel);
            damage(root.path()).unwrap();
            for (accel, start) in [(Accel::Auto, "QEMU, which emulates"), (Accel::Kvm, "--accel")] {
                let said = choice(&root, None, accel);
                assert!(said.starts_with(start) && said.contains(obstacle), "{said}");
            }
        }
    }
}
