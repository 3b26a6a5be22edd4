//! A queue of table items, any of which can leave at any time.

use super::Id;

struct Link<T> {
    previous: Option<Id<T>>,
    next: Option<Id<T>>,
}

/// Each item's neighbours. Lists that never hold the same item may share one.
pub struct Links<T>(Vec<Link<T>>);

pub struct List<T> {
    front: Option<Id<T>>,
    back: Option<Id<T>>,
}

impl<T> Default for Links<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self { front: None, back: None }
    }
}

impl<T> Links<T> {
    /// The item behind one that is in a list.
    #[inline]
    pub fn next(&self, id: Id<T>) -> Option<Id<T>> {
        self.0[id.index()].next
    }
}

impl<T> List<T> {
    #[inline]
    pub fn front(&self) -> Option<Id<T>> {
        self.front
    }

    /// Appends an item that is in no list.
    #[inline]
    pub fn push(&mut self, links: &mut Links<T>, id: Id<T>) {
        if links.0.len() <= id.index() {
            links.0.resize_with(id.index() + 1, || Link { previous: None, next: None });
        }
        links.0[id.index()] = Link { previous: self.back, next: None };
        match self.back.replace(id) {
            Some(back) => links.0[back.index()].next = Some(id),
            None => self.front = Some(id),
        }
    }

    /// Takes out an item that is in this list.
    #[inline]
    pub fn remove(&mut self, links: &mut Links<T>, id: Id<T>) {
        let Link { previous, next } = links.0[id.index()];
        debug_assert!(previous.is_some() || self.front == Some(id));
        match previous {
            Some(previous) => links.0[previous.index()].next = next,
            None => self.front = next,
        }
        match next {
            Some(next) => links.0[next.index()].previous = previous,
            None => self.back = previous,
        }
    }

    /// Moves the front item to the back.
    #[inline]
    pub fn rotate(&mut self, links: &mut Links<T>) {
        let (Some(front), Some(back)) = (self.front, self.back) else { return };
        let link = &mut links.0[front.index()];
        let Some(next) = link.next.take() else { return };
        link.previous = Some(back);
        links.0[next.index()].previous = None;
        links.0[back.index()].next = Some(front);
        (self.front, self.back) = (Some(next), Some(front));
    }

    #[inline]
    pub fn move_to_back(&mut self, links: &mut Links<T>, id: Id<T>) {
        if self.back != Some(id) {
            self.remove(links, id);
            self.push(links, id);
        }
    }

    pub fn iter<'a>(&self, links: &'a Links<T>) -> impl Iterator<Item = Id<T>> + use<'a, T> {
        std::iter::successors(self.front, |&id| links.next(id))
    }
}
