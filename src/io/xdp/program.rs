//! The XDP program that hands every frame to the socket of its queue.

use crate::io::bpf::Variable;
use crate::io::bpf::code::*;

const HELPER_ADJUST_HEAD: i32 = 44;
const HELPER_REDIRECT_MAP: i32 = 51;
const XDP_DROP: i32 = 1;

/// Offsets in `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const QUEUE: i16 = 16;

/// Gives the tag that the driver took out of the frame. Linux has it from 6.8.
pub(super) const VLAN_FUNCTION: &str = "bpf_xdp_metadata_rx_vlan_tag";

/// With the id of [`VLAN_FUNCTION`], the program first puts a stripped tag back. The number of a
/// queue that has no socket goes to `stray`.
pub(super) fn assemble(
    map: i32,
    stray: &Variable<4>,
    vlan_function: Option<u32>,
) -> Vec<Instruction> {
    let mut program = vec![op(MOVE, CONTEXT, 1, 0, 0)];
    program.extend(vlan_function.map(restore_tag).unwrap_or_default());
    program.extend([
        op(LOAD_WIDE, 1, IS_MAP, 0, map),
        op(0, 0, 0, 0, 0),
        op(LOAD_WORD, 2, CONTEXT, QUEUE, 0),
        op(MOVE_CONSTANT, 3, 0, 0, XDP_DROP),
        op(CALL, 0, 0, 0, HELPER_REDIRECT_MAP),
    ]);
    let note_stray = [
        &[op(JUMP_IF_NOT_CONSTANT, 0, 0, 0, XDP_DROP), op(LOAD_WORD, 2, CONTEXT, QUEUE, 0)][..],
        &stray.address_into(1),
        &[op(STORE_WORD, 1, 2, 0, 0)],
    ];
    program.extend(jumping_to_end(note_stray.concat()));
    program.push(op(EXIT, 0, 0, 0, 0));
    program
}

fn restore_tag(function: u32) -> Vec<Instruction> {
    const TAG_TYPE: i16 = -8;
    const TAG_ID: i16 = -4;
    let mut code = vec![
        op(STORE_CONSTANT_WORD, STACK, 0, TAG_TYPE, 0),
        op(STORE_CONSTANT_WORD, STACK, 0, TAG_ID, 0),
        op(MOVE, 2, STACK, 0, 0),
        op(ADD_CONSTANT, 2, 0, 0, TAG_TYPE.into()),
        op(MOVE, 3, STACK, 0, 0),
        op(ADD_CONSTANT, 3, 0, 0, TAG_ID.into()),
        op(CALL, 0, IS_KERNEL_FUNCTION, 0, function as i32),
        op(JUMP_IF_NOT_CONSTANT, 0, 0, 0, 0),
        // Grow the frame at its front, and show the verifier that 16 bytes are there.
        op(MOVE, 1, CONTEXT, 0, 0),
        op(MOVE_CONSTANT, 2, 0, 0, -4),
        op(CALL, 0, 0, 0, HELPER_ADJUST_HEAD),
        op(JUMP_IF_NOT_CONSTANT, 0, 0, 0, 0),
        op(LOAD_WORD, 2, CONTEXT, DATA, 0),
        op(LOAD_WORD, 3, CONTEXT, DATA_END, 0),
        op(MOVE, 4, 2, 0, 0),
        op(ADD_CONSTANT, 4, 0, 0, 16),
        op(JUMP_IF_GREATER, 4, 3, 0, 0),
    ];
    // Move the addresses down, and write the tag after them. Its type is big-endian already.
    for at in (0..12).step_by(4) {
        code.extend([op(LOAD_WORD, 4, 2, at + 4, 0), op(STORE_WORD, 2, 4, at, 0)]);
    }
    code.extend([
        op(LOAD_HALF, 4, STACK, TAG_TYPE, 0),
        op(STORE_HALF, 2, 4, 12, 0),
        op(LOAD_HALF, 4, STACK, TAG_ID, 0),
        op(TO_BIG_ENDIAN, 4, 0, 0, 16),
        op(STORE_HALF, 2, 4, 14, 0),
    ]);
    jumping_to_end(code)
}
