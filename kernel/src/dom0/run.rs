//! Each CPU's main loop: run dom0, and serve its few exits.

use super::View;
use crate::hypervisor::{Cpu, Hypervisor};
use crate::vcpu::Vcpu;
use crate::vendor::{Entry, Event, Exit, Role, StartMode};
use crate::{CpuId, cpuid, hypercall};
use core::sync::atomic::Ordering::SeqCst;
use guest_abi::Error;

impl Hypervisor {
    /// Turns virtualization on and runs dom0, on the calling CPU. Returns when dom0
    /// triple-faults, which is one way in which Linux reboots.
    pub fn run_dom0(&self, id: CpuId, start: StartMode) -> Result<(), &'static str> {
        self.machine.vendor.enable(id, self.machine.pool)?;
        let mut cpu = self.new_cpu(id, start).map_err(|_| "too little memory")?;
        while self.step_dom0(&mut cpu) != Exit::TripleFault {}
        Ok(())
    }

    pub(crate) fn new_cpu(&self, id: CpuId, start: StartMode) -> Result<Cpu, Error> {
        let root = self.dom0.table(View::Plain).root();
        // SAFETY: dom0's table lives for good, and never maps what is hidden.
        let mut processor =
            unsafe { self.machine.vendor.new_processor(Role::Dom0, root, self.machine.pool) }?;
        processor.load(id);
        processor.reset(start);
        self.dom0.started_cpus.fetch_add(1, SeqCst);
        Ok(Cpu {
            id,
            dom0: Vcpu::new(processor),
            view: None,
            next_view: View::Plain,
            last_guest: None,
        })
    }

    /// Gives `cpu` the view for one run of dom0. If that is a change, the run must begin with a
    /// flush, and this returns true.
    fn take_next_view(&self, cpu: &mut Cpu) -> bool {
        let view = core::mem::replace(&mut cpu.next_view, View::Plain);
        let is_change = cpu.view.replace(view) != Some(view);
        if is_change {
            let root = self.dom0.table(view).root();
            // SAFETY: as in `new_cpu`. The window's frames are dom0's own, or lent to it.
            unsafe { cpu.dom0.processor.switch_table(root, view == View::WithWindow) };
            self.dom0.tlb.note_flush(cpu.id, view);
        }
        is_change
    }

    /// Enters dom0 once, and deals with its exit.
    pub(crate) fn step_dom0(&self, cpu: &mut Cpu) -> Exit {
        let (machine, host) = (self.machine, self.machine.host);
        let flush_tlb = self.take_next_view(cpu);
        let vcpu = &mut cpu.dom0;
        let exit = vcpu.run(Entry { flush_tlb, ..Entry::default() });
        match exit {
            Exit::Handled | Exit::Emulated | Exit::Int1 | Exit::Exception(_) => {}
            Exit::Spinning | Exit::HostInterrupt | Exit::TripleFault => {}
            Exit::MachineCheck => vcpu.raise(Event::MACHINE_CHECK),
            Exit::Hypercall => {
                if let Some(call) = vcpu.begin_hypercall() {
                    let id = cpu.id;
                    let serve = || hypercall::from_dom0(self, cpu, call);
                    let result = self.meters.time(id, call.log_op(), serve);
                    cpu.dom0.end_hypercall(result);
                }
            }
            Exit::Cpuid => vcpu.cpuid(|leaf, sub, cr4| cpuid::for_dom0(machine, leaf, sub, cr4)),
            // Only MSRs that the CPU's bitmap cannot let through come here.
            Exit::ReadMsr => vcpu.read_register(|msr| host.read_msr(msr)),
            // SAFETY: dom0 is trusted with the machine.
            Exit::WriteMsr => vcpu.write_register(|msr, to| unsafe { host.write_msr(msr, to) }),
            Exit::SetXcr => {
                vcpu.write_register(|index, value| (index == 0).then(|| host.set_xcr0(value))?);
            }
            Exit::NestedFault { address }
                if cpu.view == Some(View::Plain) && self.dom0.layout.window.contains(&address) =>
            {
                cpu.next_view = View::WithWindow;
            }
            Exit::NestedFault { address } => {
                if self.dom0.map_one_to_one(address).is_err() {
                    let rip = vcpu.processor.registers().rip;
                    log::warn!("dom0 may not access {address:#x}, at rip {rip:#x}");
                    vcpu.raise(Event::GENERAL_PROTECTION);
                }
            }
            // To run it again could lose a wake-up, as `guest/shadow.rs` explains. An idle loop
            // takes an early one in its stride.
            Exit::Halt if vcpu.processor.interrupts_enabled() => vcpu.skip_instruction(),
            // These exit only to give the window up. They are run again without it.
            Exit::Halt | Exit::Port { .. } => {}
            Exit::Broken { .. } => {
                panic!("dom0 cannot go on after {exit:x?}: {:x?}", vcpu.processor.registers());
            }
        }
        exit
    }
}
