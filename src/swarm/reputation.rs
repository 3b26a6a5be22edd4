//! What each peer has given to others, less what it has taken from servers (Gürler 2013, section 2.3.2).
//! Receivers report it, and only of senders that the tracker has named to them.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use crate::wire::swarm::{Contact, Role};

const MAX_SCORES: usize = 1 << 16;
const MAX_NAMED: usize = 128;
/// Of one report, in entries and in kilobytes an entry.
pub(super) const MAX_CREDITS: usize = 128;
const MAX_CREDIT: u32 = 1 << 20;

/// The peers that were named to one member, the latest of use last.
#[derive(Default)]
pub(super) struct Named(VecDeque<Contact>);

impl Named {
    fn take(&mut self, address: SocketAddr) -> Option<Contact> {
        self.0.remove(self.0.iter().position(|own| own.address == address)?)
    }

    pub fn add(&mut self, contact: Contact) {
        self.take(contact.address);
        self.0.drain(..usize::from(self.0.len() >= MAX_NAMED));
        self.0.push_back(contact);
    }
}

/// In kilobytes, by the address at which a peer listens.
#[derive(Default)]
pub(super) struct Scores(BTreeMap<SocketAddr, i32>);

impl Scores {
    pub fn of(&self, peer: SocketAddr) -> i32 {
        self.0.get(&peer).copied().unwrap_or(0)
    }

    pub fn credit(&mut self, taker: SocketAddr, named: &mut Named, taken: &[(SocketAddr, u32)]) {
        for &(sender, kilobytes) in taken.iter().take(MAX_CREDITS) {
            let Some(sender) = named.take(sender) else { continue };
            named.add(sender);
            let change = kilobytes.min(MAX_CREDIT) as i32;
            let (peer, change) = if sender.role == Role::Server {
                (taker, -change)
            } else {
                (sender.address, change)
            };
            self.0.insert(peer, self.of(peer).saturating_add(change));
        }
        if self.0.len() > MAX_SCORES {
            self.forget_half();
        }
    }

    /// Those that say least go.
    fn forget_half(&mut self) {
        let mut all = Vec::from_iter(std::mem::take(&mut self.0));
        all.sort_by_key(|(_, score)| score.unsigned_abs());
        self.0 = all.split_off(MAX_SCORES / 2).into_iter().collect();
    }
}
