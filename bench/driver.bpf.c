/*
 * BPF_PROG_TEST_RUN repeats a program on its own output. This driver checks that output, restores
 * the next of many frames, and then runs the program under test.
 */
#include "lib/frame.h"

#define HEAD_WORDS 12

struct sample {
	__u64 head[HEAD_WORDS]; /* up to the end of the longest CID over IPv6 */
	__u32 expected; /* at output_offset, once the program has run; 0: anything */
	__u32 is_new_flow; /* it gets a source that no packet has had */
};

struct plan {
	__u32 input_length;
	__u32 source_end; /* the offset of the last octet of the source address */
	__u32 port_offset;
	__u32 is_trimmed; /* the program shortens frames at their end */
};

struct progress {
	__u32 packets;
	__u32 wrong;
	__u32 last; /* the count of packets at which the clock is read again */
	__u32 next;
	__u32 previous;
	__u32 samples;
	__u32 output_length;
	__u32 output_offset;
	__u32 records; /* keep each output in its sample's place, rather than check it */
	__u32 new_flows;
	__u64 started;
	__u64 ended;
};

CONSTANT struct plan plan = {};

ARRAY(samples, struct sample, SIZED_AT_LOAD);
ARRAY(progress, struct progress, 1);
MAP(target, PROG_ARRAY, __u32, __u32, 1, 0);

INLINE void copy_head(__u64 *to, const __u64 *from)
{
#pragma unroll
	for (int i = 0; i < HEAD_WORDS; i++)
		to[i] = from[i];
}

INLINE void take_output(struct xdp_md *ctx, struct progress *state)
{
	__u32 length = frame_length(ctx);

	if (plan.is_trimmed)
		bpf_xdp_adjust_tail(ctx, plan.input_length - length);

	struct sample *previous = lookup(&samples, state->previous);
	const __u64 *head = frame_at(ctx, 0, sizeof(previous->head));
	const __u32 *output = frame_at(ctx, state->output_offset, sizeof(*output));

	if (!previous || !head || !output) {
		state->wrong++;
	} else if (state->records) {
		copy_head(previous->head, head);
		state->output_length = length;
	} else if (length != state->output_length || (previous->expected && *output != previous->expected)) {
		state->wrong++;
	}
}

INLINE void make_new_flow(struct xdp_md *ctx, struct progress *state)
{
	__u8 *host = frame_at(ctx, plan.source_end, sizeof(*host));
	__u16 *port = frame_at(ctx, plan.port_offset, sizeof(*port));

	if (host && port) {
		*host = state->new_flows >> 16;
		*port = state->new_flows++;
	}
}

SEC("xdp")
int drive(struct xdp_md *ctx)
{
	struct progress *state = lookup(&progress, 0);
	const struct sample *sample = state ? lookup(&samples, state->next) : NULL;

	if (!sample)
		return XDP_ABORTED;

	/* The clock is read here, because the system call takes milliseconds to begin and to end. */
	if (state->packets)
		take_output(ctx, state);
	else
		state->started = bpf_ktime_get_ns();
	if (state->packets == state->last) {
		state->ended = bpf_ktime_get_ns();
		return XDP_DROP;
	}
	state->packets++;
	state->previous = state->next;
	state->next = state->next + 1 < state->samples ? state->next + 1 : 0;

	bpf_xdp_adjust_head(ctx, frame_length(ctx) - plan.input_length);

	__u64 *head = frame_at(ctx, 0, sizeof(sample->head));

	if (!head)
		return XDP_ABORTED;
	copy_head(head, sample->head);
	if (sample->is_new_flow)
		make_new_flow(ctx, state);
	bpf_tail_call(ctx, &target, 0);
	return XDP_ABORTED;
}

SEC("xdp")
int empty(void)
{
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
