//! Finds a kernel function's id in the kernel's type information (BTF).

use crate::wire::array;

const MAGIC: u16 = 0xeb9f;
const KIND_FUNC: u32 = 12;

pub(crate) fn function_id(btf: &[u8], name: &str) -> Option<u32> {
    let word = |at: usize| array(btf, at).map(|bytes| u32::from_ne_bytes(bytes) as usize);
    if array(btf, 0).map(u16::from_ne_bytes) != Some(MAGIC) {
        return None;
    }
    // The header gives its own length, then the offset and length of the types and of the names.
    let (mut at, names) = (word(4)? + word(8)?, word(4)? + word(16)?);
    let end = at + word(12)?;
    let wanted = [name.as_bytes(), &[0]].concat();
    for id in 1.. {
        let info = word(at + 4).filter(|_| at < end)? as u32;
        let (kind, members) = (info >> 24 & 0x1f, (info & 0xffff) as usize);
        if kind == KIND_FUNC && btf.get(names + word(at)?..)?.starts_with(&wanted) {
            return Some(id);
        }
        // Each type is three words and a tail that depends on its kind.
        at += 12
            + match kind {
                2 | 7..=12 | 16 | 18 => 0,
                1 | 14 | 17 => 4,
                3 => 12,
                6 | 13 => 8 * members,
                4 | 5 | 15 | 19 => 12 * members,
                _ => return None,
            };
    }
    None
}
