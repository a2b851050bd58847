//! A caller of `holdfast-driver`.

use std::fmt::Debug;
use std::io;

use guest_abi::control::{Costs, Create, Disk, DomainInfo, HostInfo, Watch};
use guest_abi::journal::{Query, Recover};
use guest_abi::vcpu::{Run, Start};
use holdfast_driver::{Copies, DEVICE, Hypervisor, Vcpu, Window};

fn copies<'a>() {
    implements!(Copies<'a>: Send, Sync, Debug, Default);
    fn with_capacity<'a>(count: usize) -> Copies<'a> {
        Copies::with_capacity(count)
    }
    fn read<'a>(it: &mut Copies<'a>, guest_address: u64, bytes: &'a mut [u8]) {
        Copies::read(it, guest_address, bytes)
    }
    fn write<'a>(it: &mut Copies<'a>, guest_address: u64, bytes: &'a [u8]) {
        Copies::write(it, guest_address, bytes)
    }
    fn run<'a>(
        it: Copies<'a>,
        hypervisor: &Hypervisor,
        domain: u32,
    ) -> holdfast_driver::Result<Vec<(usize, guest_abi::Error)>> {
        Copies::run(it, hypervisor, domain)
    }
}

fn hypervisor() {
    implements!(Hypervisor: Send, Sync, Debug);
    let _: fn() -> io::Result<Hypervisor> = Hypervisor::open;
    let _: fn(&Hypervisor) -> holdfast_driver::Result<u64> = Hypervisor::abi_version;
    let _: fn(&Hypervisor) -> holdfast_driver::Result<HostInfo> = Hypervisor::host_info;
    let _: fn(&Hypervisor) -> holdfast_driver::Result<Option<Costs>> = Hypervisor::costs;
    let _: fn(&Hypervisor) -> holdfast_driver::Result<Vec<u8>> = Hypervisor::log;
    let _: fn(&Hypervisor, Create) -> holdfast_driver::Result<u32> = Hypervisor::create;
    let _: fn(&Hypervisor, u32) -> holdfast_driver::Result<()> = Hypervisor::populate;
    let _: fn(&Hypervisor, Disk) -> holdfast_driver::Result<()> = Hypervisor::add_disk;
    let _: fn(&Hypervisor, Watch) -> holdfast_driver::Result<()> = Hypervisor::watch_disk;
    let _: fn(&Hypervisor, Start) -> holdfast_driver::Result<()> = Hypervisor::start_vcpu;
    let _: fn(&Hypervisor, u32, u64, u32) -> holdfast_driver::Result<()> = Hypervisor::interrupt;
    let _: fn(&Hypervisor, u32, bool) -> holdfast_driver::Result<()> = Hypervisor::set_paused;
    let _: fn(&Hypervisor, u32, u32) -> holdfast_driver::Result<()> = Hypervisor::stop;
    let _: fn(&Hypervisor, u32) -> holdfast_driver::Result<()> = Hypervisor::destroy;
    let _: fn(&Hypervisor, u32) -> holdfast_driver::Result<Option<DomainInfo>> = Hypervisor::domain;
    let _: fn(&Hypervisor) -> holdfast_driver::Result<Vec<DomainInfo>> = Hypervisor::domains;
    let _: fn(&Hypervisor, u32) -> holdfast_driver::Result<Vec<Query>> = Hypervisor::journals;
    let _: fn(&Hypervisor, u32, u32, u32) -> holdfast_driver::Result<()> = Hypervisor::clean_up;
}

fn vcpu() {
    implements!(Vcpu: Send, Sync, Debug);
    let _: fn() -> io::Result<Vcpu> = Vcpu::open;
    let _: fn(&Vcpu, &mut Run) -> holdfast_driver::Result<()> = Vcpu::run;
}

fn window<'a>() {
    implements!(Window<'a>: Debug);
    fn map<'a>(hypervisor: &'a Hypervisor) -> holdfast_driver::Result<Window<'a>> {
        Window::map(hypervisor)
    }
    fn recover<'s, 'a>(
        it: &'s mut Window<'a>,
        recover: &mut Recover,
    ) -> holdfast_driver::Result<&'s [u8]> {
        Window::recover(it, recover)
    }
}

fn error() {
    variants!(holdfast_driver::Error { Hypervisor(guest_abi::Error), Io(io::Error) });
    implements!(holdfast_driver::Error: Send, Sync);
    implements!(holdfast_driver::Error: std::error::Error, From<guest_abi::Error>, From<io::Error>);
    let _: fn(&holdfast_driver::Error, guest_abi::Error) -> bool = holdfast_driver::Error::is;
}

fn free_items() {
    fn result_alias<T>(it: holdfast_driver::Result<T>) -> Result<T, holdfast_driver::Error> {
        it
    }
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(DEVICE, "/dev/holdfast");
}
