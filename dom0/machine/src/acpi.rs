//! The ACPI tables, which describe a hardware-reduced machine: no PIC, PIT or PM timer.

use acpi_tables::aml::{self, AddressSpaceCacheable, Device, EISAName, Name, ResourceTemplate};
use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::madt::{
    EnabledStatus, IoApic, LocalInterruptController, MADT, ProcessorLocalApic,
};
use acpi_tables::{Aml, rsdp::Rsdp, sdt::Sdt, xsdt::XSDT};

use crate::layout::*;
use crate::{power, rtc};

const OEM: [u8; 6] = *b"HOLDFA";
const TABLE: [u8; 8] = *b"HOLDFAST";
const REVISION: u32 = 1;
const HEADER_SIZE: u32 = 36;
/// The notification that a button was pressed (ACPI 5.6.6).
const PRESSED: u8 = 0x80;

// `IAPC_BOOT_ARCH` (ACPI 5.2.9.3). Its clear bits deny an 8042 and other ISA devices.
const NO_VGA: u16 = 1 << 2;

/// The tables as they lie at [`ACPI_TABLES`], with the RSDP first.
pub fn tables(vcpus: u32) -> Vec<u8> {
    let mut bytes = vec![0; Rsdp::len()];
    let mut append = |table: &dyn Aml| {
        bytes.resize(bytes.len().next_multiple_of(16), 0);
        let address = ACPI_TABLES + bytes.len() as u64;
        table.to_aml_bytes(&mut bytes);
        address
    };
    let mut xsdt = XSDT::new(OEM, TABLE, REVISION);
    let dsdt = append(&dsdt());
    xsdt.add_entry(append(&fadt(dsdt)));
    xsdt.add_entry(append(&madt(vcpus)));
    let mut rsdp = Vec::new();
    Rsdp::new(OEM, append(&xsdt)).to_aml_bytes(&mut rsdp);
    bytes[..rsdp.len()].copy_from_slice(&rsdp);
    bytes
}

fn fadt(dsdt: u64) -> impl Aml {
    let port =
        |port: u16| GAS::new(AddressSpace::SystemIo, 8, 0, AccessSize::ByteAccess, port.into());
    let mut fadt = FADTBuilder::new(OEM, TABLE, REVISION)
        .dsdt_64(dsdt)
        .flag(Flags::HwReducedAcpi)
        .flag(Flags::ResetRegSup)
        // These two say that the buttons are not fixed hardware.
        .flag(Flags::PwrButton)
        .flag(Flags::SlpButton);
    fadt.iapc_boot_arch = NO_VGA.into();
    fadt.century = rtc::CENTURY;
    fadt.reset_reg = port(RESET_PORT);
    fadt.reset_value = power::RESET_CPU;
    fadt.sleep_control_reg = port(SLEEP_PORT);
    fadt.sleep_status_reg = port(SLEEP_PORT);
    fadt.finalize()
}

fn madt(vcpus: u32) -> impl Aml {
    let local_apic = LocalInterruptController::Address(LOCAL_APIC as u32);
    let mut madt = MADT::new(OEM, TABLE, REVISION, local_apic);
    for id in 0..vcpus as u8 {
        madt.add_structure(ProcessorLocalApic::new(id, id, EnabledStatus::Enabled));
    }
    madt.add_structure(IoApic::new(0, IOAPIC.start as u32, 0));
    madt
}

fn dsdt() -> impl Aml {
    let mut code = Vec::new();
    describe_pci_root(&mut code);
    describe_serial(&mut code);
    describe_power_button(&mut code);
    let rtc_ports = aml::IO::new(RTC_SELECT_PORT, RTC_SELECT_PORT, 1, 2);
    describe(&mut code, "_SB_.RTC0", "PNP0B00", vec![&rtc_ports]);
    let soft_off = aml::Package::new(vec![&power::SLEEP_TYPE_OFF, &aml::ZERO]);
    Name::new("_S5_".into(), &soft_off).to_aml_bytes(&mut code);

    let mut dsdt = Sdt::new(*b"DSDT", HEADER_SIZE, 2, OEM, TABLE, REVISION);
    dsdt.append_slice(&code);
    dsdt
}

fn describe_pci_root(code: &mut Vec<u8>) {
    let buses = aml::AddressSpace::new_bus_number(0u16, 0);
    let config = aml::IO::new(PCI_ADDRESS_PORT, PCI_ADDRESS_PORT, 1, 8);
    let ports = aml::AddressSpace::new_io(PCI_PORTS.start as u16, (PCI_PORTS.end - 1) as u16, None);
    let (first, last) = (PCI_MEMORY.start as u32, (PCI_MEMORY.end - 1) as u32);
    let memory =
        aml::AddressSpace::new_memory(AddressSpaceCacheable::NotCacheable, true, first, last, None);
    describe(code, "_SB_.PCI0", "PNP0A03", vec![&buses, &config, &ports, &memory]);
}

fn describe_serial(code: &mut Vec<u8>) {
    let ports = aml::IO::new(SERIAL_PORTS.start, SERIAL_PORTS.start, 1, SERIAL_PORTS.len() as u8);
    describe(code, "_SB_.COM1", "PNP0501", vec![&ports, &interrupt(SERIAL_IRQ)]);
}

/// The button, and a generic event device (ACPI 5.6.9) whose interrupt means that it was pressed.
fn describe_power_button(code: &mut Vec<u8>) {
    const BUTTON: &str = "\\_SB_.PWRB";
    let id = Name::new("_HID".into(), &EISAName::new("PNP0C0C"));
    Device::new(BUTTON.into(), vec![&id]).to_aml_bytes(code);

    let id = Name::new("_HID".into(), &"ACPI0013");
    let irq = interrupt(POWER_BUTTON_IRQ);
    let resources = Name::new("_CRS".into(), &ResourceTemplate::new(vec![&irq]));
    let button = aml::Path::new(BUTTON);
    let notify = aml::Notify::new(&button, &PRESSED);
    let event = aml::Method::new("_EVT".into(), 1, true, vec![&notify]);
    Device::new("_SB_.GED0".into(), vec![&id, &resources, &event]).to_aml_bytes(code);
}

fn interrupt(pin: usize) -> aml::Interrupt {
    let (consumer, edge, active_low, shared) = (true, true, false, false);
    aml::Interrupt::new(consumer, edge, active_low, shared, pin as u32)
}

fn describe(code: &mut Vec<u8>, path: &str, hardware_id: &str, resources: Vec<&dyn Aml>) {
    let id = Name::new("_HID".into(), &EISAName::new(hardware_id));
    let unit = Name::new("_UID".into(), &aml::ZERO);
    let resources = Name::new("_CRS".into(), &ResourceTemplate::new(resources));
    Device::new(path.into(), vec![&id, &unit, &resources]).to_aml_bytes(code);
}
