//! bzImage kernels, by the 32-bit protocol of Linux's `Documentation/arch/x86/boot.rst`.

use crate::loader::{Kernel, Parameters, Segment};
use crate::memory_plan::FIRST_MAPPING_END;
use crate::{BootError, BootMemory};
use holdfast_kernel::ranges::RangeSet;
use holdfast_kernel::vendor::StartMode;
use zerocopy::FromBytes;

// Offsets, which are the same in the file and in the boot parameters.
const SCREEN_INFO: u64 = 0;
const ACPI_RSDP_ADDR: u64 = 0x070;
const E820_ENTRIES: u64 = 0x1e8;
const SETUP_SECTS: usize = 0x1f1;
const HEADER_LENGTH: usize = 0x201;
const HEADER_MAGIC: usize = 0x202;
const VERSION: usize = 0x206;
const TYPE_OF_LOADER: u64 = 0x210;
const CODE32_START: u64 = 0x214;
const RAMDISK_IMAGE_AND_SIZE: u64 = 0x218;
const CMD_LINE_PTR: u64 = 0x228;
const KERNEL_ALIGNMENT: usize = 0x230;
const RELOCATABLE_KERNEL: usize = 0x234;
const PREF_ADDRESS: usize = 0x258;
const INIT_SIZE: usize = 0x260;
const HEADER_END: usize = 0x290;
const E820_TABLE: u64 = 0x2d0;

/// The first version with `pref_address` and `init_size`.
const OLDEST_VERSION: u16 = 0x20a;
const UNREGISTERED_LOADER: u8 = 0xff;
/// `screen_info` for VGA text mode 3: 80 columns and 25 rows, with characters 16 dots high.
const TEXT_SCREEN: [u8; 18] = [0, 24, 0, 0, 0, 0, 3, 80, 0, 0, 0, 0, 0, 0, 25, 1, 16, 0];

/// The start of a bzImage, up to the end of its setup header.
pub struct Setup([u8; HEADER_END]);

impl Setup {
    pub fn find(file: &[u8]) -> Option<Self> {
        Some(Self(*file.first_chunk()?))
            .filter(|setup| setup.field::<[u8; 4]>(HEADER_MAGIC) == *b"HdrS")
    }

    fn field<T: FromBytes>(&self, offset: usize) -> T {
        T::read_from_prefix(&self.0[offset..]).expect("the field is in the header").0
    }

    /// Places the kernel where it prefers to be or, if that is not dom0's RAM, higher up.
    pub fn kernel(&self, file_size: u64, ram: &RangeSet) -> Result<Kernel, BootError> {
        if self.field::<u16>(VERSION) < OLDEST_VERSION {
            return Err(BootError::BadKernel("its boot protocol is older than 2.10"));
        }
        let sectors = match self.field::<u8>(SETUP_SECTS) {
            0 => 4,
            count => u64::from(count),
        };
        let file = (sectors + 1) * 512..file_size;
        if file.is_empty() {
            return Err(BootError::BadKernel("it is cut short"));
        }
        let size = u64::from(self.field::<u32>(INIT_SIZE)).max(file.end - file.start);
        let preferred = self.field::<u64>(PREF_ADDRESS).min(FIRST_MAPPING_END);
        let alignment = u64::from(self.field::<u32>(KERNEL_ALIGNMENT)).max(1);
        let movable = self.field::<u8>(RELOCATABLE_KERNEL) != 0;
        let higher = ram.iter().map(|range| range.start.next_multiple_of(alignment));
        let start = core::iter::once(preferred)
            .chain(higher.filter(|&start| movable && start > preferred))
            .find(|&start| {
                start + size <= FIRST_MAPPING_END && ram.contains(&(start..start + size))
            })
            .ok_or(BootError::NoRoom("kernel"))?;
        let segment = Segment { memory: start..start + (file.end - file.start), file };
        let segments = [segment].into_iter().collect();
        Ok(Kernel { segments, footprint: start..start + size, entry: start as u32 })
    }

    pub(crate) fn start(
        &self,
        memory: &mut impl BootMemory,
        kernel: &Kernel,
        given: &Parameters<'_>,
    ) -> StartMode {
        let Parameters { address, command_line, ref initramfs, memory_map, rsdp } = *given;
        let end = HEADER_END.min(HEADER_MAGIC + usize::from(self.field::<u8>(HEADER_LENGTH)));
        memory.write(address + SETUP_SECTS as u64, &self.0[SETUP_SECTS..end]);
        memory.write(address + SCREEN_INFO, &TEXT_SCREEN);
        memory.write(address + ACPI_RSDP_ADDR, &rsdp);
        memory.write(address + TYPE_OF_LOADER, &UNREGISTERED_LOADER);
        memory.write(address + CODE32_START, &kernel.entry);
        let ramdisk = [initramfs.start as u32, (initramfs.end - initramfs.start) as u32];
        memory.write(address + RAMDISK_IMAGE_AND_SIZE, &ramdisk);
        memory.write(address + CMD_LINE_PTR, &(command_line as u32));
        memory.write(address + E820_ENTRIES, &(memory_map.len() as u8));
        memory.write(address + E820_TABLE, memory_map);
        StartMode::Protected { eip: kernel.entry, eax: 0, ebx: 0, esi: address as u32 }
    }
}
