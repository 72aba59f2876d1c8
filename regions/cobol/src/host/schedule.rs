//! A program's PCBs in its own process, and the one way in which its calls reach the region.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bincode::BorrowDecode;
use downey_config::Name;
use downey_regions::Pcb;
use downey_regions::protocol::{self, Areas, Called, Code, Ending, PcbView, Request, Target, code};

use super::shim::{self, Argument, MAX_PCBS, Shared};
use super::{Stop, exchange, outbox};
use crate::exec_dli::Command;

/// Masks often declare more than there is, such as the longest key of the whole shop.
const SPARE_MASK_BYTES: usize = 4096;
pub const STATUS_AT: usize = 10;
/// IMS's abend for a call that it cannot make sense of.
pub const BAD_ARGUMENTS: u16 = 260;

pub struct Slot {
    pub view: PcbView,
    pub mask: Shared,
    /// How many bytes the last get returned, which is what a replace takes.
    pub held_bytes: usize,
    /// The same for EXEC DLI: each segment that it returned.
    pub held: Vec<(Name, Vec<u8>)>,
}

pub struct Schedule {
    pub program: Name,
    pub psb: Name,
    /// In the order of [`Called::masks`].
    pub slots: Vec<Slot>,
    /// The places of the slots that EXEC DLI numbers from 1.
    pub numbered: Vec<usize>,
    /// The commands that have been read, by their text.
    pub commands: BTreeMap<Box<[u8]>, Rc<Command>>,
    /// What the last call wrote to the I/O area; empty if nothing.
    pub area: Vec<u8>,
    /// What it wrote to its further parameters, and to the AIB.
    pub further: Areas,
    pub aib: Vec<u8>,
    refuses_short_areas: bool,
    /// The places that have been warned of.
    warned: BTreeSet<Option<String>>,
    frame: Vec<u8>,
}

impl Schedule {
    pub fn new(program: Name, psb: Name, views: Vec<PcbView>, refuses_short_areas: bool) -> Self {
        let slot = |view: PcbView| {
            let mask = Shared::new(view.key_bytes + SPARE_MASK_BYTES);
            Slot { view, mask, held_bytes: 0, held: Vec::new() }
        };
        let (numbered, commands, area, further, aib, warned, frame) = Default::default();
        let slots = views.into_iter().map(slot).collect();
        Self {
            program,
            psb,
            slots,
            numbered,
            commands,
            area,
            further,
            aib,
            refuses_short_areas,
            warned,
            frame,
        }
    }

    /// Starts a scheduling, and gives the addresses that the program receives.
    pub fn begin(&mut self, listed: Vec<usize>, masks: &[Vec<u8>]) -> [usize; MAX_PCBS + 1] {
        self.slots.iter().zip(masks).for_each(|(slot, mask)| slot.mask.set(0, mask));
        let mut addresses = [0; MAX_PCBS + 1];
        for (address, &place) in addresses[..MAX_PCBS].iter_mut().zip(&listed) {
            *address = self.slots[place].mask.address();
        }
        self.numbered = listed;
        addresses
    }

    pub fn place_of(&self, pcb: &Argument) -> Option<usize> {
        self.slots.iter().position(|slot| slot.mask.address() == pcb.address())
    }

    pub fn place_named(&self, name: &[u8]) -> Option<usize> {
        let name = Name::from_bytes(name)?;
        self.slots.iter().position(|slot| slot.view.name == Some(name))
    }

    pub fn is_database(&self, place: usize) -> bool {
        matches!(self.slots[place].view.pcb, Pcb::Database(_))
    }

    pub fn ask<T: for<'f> BorrowDecode<'f, ()>>(
        &mut self,
        request: Request<'_>,
    ) -> Result<T, Ending> {
        read(request, &mut self.frame)
    }

    /// Makes a call on the PCB at `place`, which `aib` names if there is one. Gives its status.
    pub fn call(
        &mut self,
        (place, aib): (Option<usize>, Option<&[u8]>),
        function: &[u8],
        parameters: Vec<&[u8]>,
        area: &[u8],
    ) -> Result<Code, Stop> {
        let slot = place.map(|place| &self.slots[place]);
        let is_held_back = |slot: &&Slot| match (function, slot.view.pcb) {
            (b"REPL", pcb) => outbox::take_replacement(pcb, area),
            (b"ISRT", Pcb::Io) => outbox::take_reply(area),
            _ => false,
        };
        if let Some(slot) =
            slot.filter(|_| aib.is_none() && parameters.is_empty()).filter(is_held_back)
        {
            slot.mask.set(STATUS_AT, b"  ");
            self.area.clear();
            return Ok(*b"  ");
        }
        let target =
            aib.map_or_else(|| Target::Pcb(slot.map_or(Pcb::Io, |it| it.view.pcb)), Target::Aib);
        let request = Request::CallWithMasks(target, function, parameters, area);
        let called: Called<'_> = read(request, &mut self.frame).map_err(Stop::Ended)?;
        for (place, mask) in called.masks {
            self.slots[place].mask.set(0, mask);
        }
        slot.zip(called.status).iter().for_each(|(slot, status)| slot.mask.set(STATUS_AT, status));
        if let Some((slot, key)) = slot.zip(called.sure_replacement) {
            outbox::note_hold(slot.view.pcb, called.area, key);
        }
        outbox::note_sure_reply(called.sure_reply_bytes);
        called.area.clone_into(&mut self.area);
        called.aib.clone_into(&mut self.aib);
        self.further = called.further;
        Ok(slot.map_or(*b"  ", |slot| slot.mask.get(STATUS_AT)))
    }

    /// Warns or abends if `area` was declared with fewer than `needed` bytes. It may be only the
    /// first field of a larger area, so by default the call goes on.
    pub fn mind_length(&mut self, area: &Argument, needed: usize, call: &[u8]) -> Result<(), Stop> {
        let Some(size) = area.size().filter(|&size| size < needed) else { return Ok(()) };
        let call = call.trim_ascii_end().escape_ascii();
        let complaint = format!("gave {call} an I/O area of {size} bytes, and it needs {needed}");
        if self.refuses_short_areas {
            return Err(Stop::Abend(BAD_ARGUMENTS, complaint));
        }
        if self.warned.insert(shim::place()) {
            let complaint = super::at_place(&format!("{} {complaint}", self.program));
            eprintln!("COB001 {complaint}. Unless it is part of a larger item, lengthen it.");
        }
        Ok(())
    }
}

fn read<'f, T: BorrowDecode<'f, ()>>(
    request: Request<'_>,
    frame: &'f mut Vec<u8>,
) -> Result<T, Ending> {
    exchange(request, frame).map_err(|too_long| Ending::new(code::LIMIT, too_long))?;
    protocol::decode(frame).unwrap_or_else(|garbled| Err(Ending::new(code::PROCESS, garbled)))
}
