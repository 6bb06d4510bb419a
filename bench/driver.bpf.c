/*
 * BPF_PROG_TEST_RUN repeats a program on its own output. This driver checks that output, restores
 * the next of many frames, and then runs the program under test.
 */
#include "frame.h"

struct sample {
	__u64 head[11]; /* up to the end of the longest CID over IPv6 */
	__u32 expected; /* at output_offset, once the program has run */
};

struct plan {
	__u32 samples;
	__u32 input_length;
	__u32 output_length;
	__u32 output_offset;
};

struct progress {
	__u32 next;
	__u32 packets;
	__u32 expected;
	__u32 wrong;
};

CONSTANT struct plan plan = {};

ARRAY(samples, struct sample, SIZED_AT_LOAD);
ARRAY(progress, struct progress, 1);
MAP(target, PROG_ARRAY, __u32, __u32, 1, 0);

SEC("xdp")
int drive(struct xdp_md *ctx)
{
	struct progress *state = element(&progress, 0);
	const struct sample *sample = state ? element(&samples, state->next) : NULL;
	const __u32 *output = frame_at(ctx, plan.output_offset, sizeof(*output));
	__u32 length = frame_length(ctx);

	if (!sample || !output)
		return XDP_ABORTED;
	if (state->packets && (length != plan.output_length || *output != state->expected))
		state->wrong++;
	state->packets++;
	state->expected = sample->expected;
	state->next = state->next + 1 < plan.samples ? state->next + 1 : 0;

	bpf_xdp_adjust_head(ctx, length - plan.input_length);

	__u64 *head = frame_at(ctx, 0, sizeof(sample->head));

	if (!head)
		return XDP_ABORTED;
#pragma unroll
	for (__u32 i = 0; i < sizeof(sample->head) / 8; i++)
		head[i] = sample->head[i];
	bpf_tail_call(ctx, &target, 0);
	return XDP_ABORTED;
}

SEC("xdp")
int empty(void)
{
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
