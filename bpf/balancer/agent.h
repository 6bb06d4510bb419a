/* Hands a frame to the agent over AF_XDP. Each receive queue has a socket for each lane, which the agent serves in turn. */
#pragma once

#include "balancer/parse/offload.h"

INLINE bool agent_runs(void)
{
	const struct runtime *live = lookup(&runtime, 0);

	return live && bpf_ktime_get_ns() < live->agent_deadline;
}

/* The first of this queue's sockets. Under a bond in native mode, the interface is the bond's port. */
INLINE const __u32 *first_socket(const struct xdp_md *ctx)
{
	struct agent_queue queue = { ctx->ingress_ifindex, ctx->rx_queue_index };

	return bpf_map_lookup_elem(&agent_queues, &queue);
}

/* A socket leaves the map when its process dies; the deadline catches a process that hangs. */
GLOBAL int agent_listens(struct xdp_md *ctx)
{
	const __u32 *socket = first_socket(ctx);

	return socket && bpf_map_lookup_elem(&agent_sockets, socket) && agent_runs();
}

/* The frame comes back from the agent without the kernel's note that the checksum is unfinished. */
INLINE void finish_checksum_for_agent(struct xdp_md *ctx, struct packet *p)
{
	if (p->checksum_unfinished)
		finish_checksum(ctx, p, full_checksum(ctx, p));
}

/* Puts a struct handoff in front of the frame, with the last four arguments as its last four fields. */
INLINE int redirect_to_agent(struct xdp_md *ctx, struct packet *p, enum lane lane, enum handoff_kind kind, __u8 flags,
			     __u16 search, __u32 hash)
{
	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct handoff)))
		return drop(p, DROP_NO_HEADROOM);

	struct handoff *handoff = frame_start(ctx);

	if ((void *)(handoff + 1) > frame_end(ctx))
		return drop(p, DROP_INTERNAL);
	*handoff = (struct handoff){ p->service, p->server, p->ip_offset, p->payload_offset, kind, flags, { search }, hash };

	const __u32 *socket = first_socket(ctx);

	if (!socket || bpf_redirect_map(&agent_sockets, *socket + lane, XDP_DROP) != XDP_REDIRECT)
		return drop(p, DROP_NO_AGENT);
	p->outcome = lane == LANE_SEARCH ? AGENT_SEARCH : AGENT_INITIAL;

	struct kernel_handoffs *counts = lookup(&kernel_handoffs, 0);

	if (counts)
		counts->to_agent++;
	return XDP_REDIRECT;
}
