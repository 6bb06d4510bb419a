/* Translates the numbers of a spliced connection behind `nat` and `dnat`, once a segment has its new headers. */
#pragma once

#include "balancer/state/table.h"
#include "balancer/tcp/segment.h"

/* Apart from the flow, which fills its cache line, so that no other connection pays for it. */
INLINE struct spliced_flow *spliced_flow_at(__u32 id)
{
	return lookup(&spliced_flows, id - settings.tables[TABLE_TCP_FLOWS].first_set * WAYS);
}

INLINE bool is_shifted(const struct flow *flow)
{
	return enabled(FEATURE_SPLICE) && flow->tcp.splice & SPLICE_SHIFTS;
}

/* `offset` is that of the TCP header. */
GLOBAL int shift_frame(struct xdp_md *ctx, __u32 id, __u64 offset, int to_client, int checksum_unfinished)
{
	const struct spliced_flow *spliced = enabled(FEATURE_SPLICE) ? spliced_flow_at(id) : NULL;

	if (!spliced)
		return 0;

	__u64 places = locate_options(ctx, offset);
	__u8 *tcp = frame_at(ctx, offset % HEADERS_LIMIT, TCP_HEADER_LENGTH);

	if (!tcp)
		return 0;

	__u16 *checksum = (__u16 *)(tcp + TCP_CHECKSUM_OFFSET);
	__u16 change = to_client ? shift_segment(tcp, frame_end(ctx), places, &spliced->splice, true) :
				   shift_segment(tcp, frame_end(ctx), places, &spliced->splice, false);

	if (!checksum_unfinished)
		*checksum = add_to_checksum(*checksum, change);
	return 0;
}

/* On the slow path, after rewrite(). */
INLINE void shift_rewritten(struct xdp_md *ctx, const struct packet *p)
{
	if (enabled(FEATURE_SPLICE) && p->needs_shift)
		shift_frame(ctx, p->flow, ETH_HLEN + (p->is_fragment ? fragment_headers_length(p->out.ipv6) : ip_header_length(p->out.ipv6)),
			    p->is_reply, p->checksum_unfinished);
}
