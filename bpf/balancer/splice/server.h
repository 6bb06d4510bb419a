/*
 * A server's segments on a flow behind `nat` and `dnat` that is spliced, or that begins with a PROXY header. A flow
 * keeps its numbers as the client sees them. What only the balancer can answer never reaches the client.
 */
#pragma once

#include "balancer/splice/pose.h"
#include "balancer/splice/shift.h"

/* Whether it answers a SYN, rather than being left over from an earlier connection. */
INLINE bool answers_syn(const struct packet *p, const struct spliced_flow *spliced)
{
	return p->segment.flags & (TCP_SYN | TCP_RST) && p->segment.flags & TCP_ACK &&
	       p->segment.acknowledgement == spliced->stream_start - spliced->header_length;
}

/* Before follow_server_segment(). Turns p->segment into what the client is to see, and writes p->options. */
GLOBAL int read_spliced_reply(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;
	struct spliced_flow *spliced = p ? spliced_flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_SPLICE) || !flow || !spliced)
		return 0;
	read_options(ctx);
	if (answers_syn(p, spliced)) {
		if (flow->tcp.splice & SPLICE_AWAITS_SERVER) {
			complete_splice(&spliced->splice, segment_end(&p->segment), &p->options);
			spliced->server_mss = p->options.mss ?: DEFAULT_MSS;
			barrier();
			flow->tcp.splice = (flow->tcp.splice & SPLICE_OWES_HEADER) | SPLICE_SHIFTS;
			if (p->segment.flags & TCP_SYN)
				note_server_traits(spliced->splice.cookie, !is_ipv4(&flow->client));
		}

		__be32 *acknowledgement = frame_at(ctx, p->payload_offset % HEADERS_LIMIT, sizeof(*acknowledgement));

		if (acknowledgement)
			change_segment_sum(ctx, p, fold(shift_number(acknowledgement, spliced->header_length)));
		p->segment.acknowledgement = spliced->stream_start;
	} else if (flow->tcp.splice & SPLICE_OWES_HEADER && flow->lease.state != TCP_SYN_SENT && flow->lease.state != TCP_REFUSED &&
		   p->segment.flags & TCP_ACK && p->segment.acknowledgement - spliced->stream_start < MOST_IN_FLIGHT) {
		flow->tcp.splice &= ~SPLICE_OWES_HEADER;
	}
	if ((p->needs_shift = is_shifted(flow))) {
		p->segment.sequence += spliced->splice.sequence_shift;
		p->options.timestamp += spliced->splice.timestamp_shift;
	}
	return 0;
}

/* Makes p->draft the answer to the server's segment, if it needs one from us. */
INLINE bool draft_answer(struct packet *p, const struct flow *flow, struct spliced_flow *spliced)
{
	if (p->segment.flags & TCP_RST)
		return false;
	if (p->segment.flags & TCP_SYN && is_shifted(flow)) {
		draft_last_ack(p, spliced->splice.cookie, spliced->stream_start);
		return true;
	}

	/* The server still has an earlier connection on these ports. A client would end that, and so do we (RFC 9293, 3.5.1). */
	if (flow->tcp.splice & SPLICE_AWAITS_SERVER) {
		p->draft = bare_draft(TCP_RST, p->segment.acknowledgement, 0, 0);
		return true;
	}

	/* The header has been lost. Once for each segment of the client, or a server that cannot take it would never stop. */
	if (p->segment.flags & TCP_SYN || !(flow->tcp.splice & SPLICE_OWES_HEADER) || flow->lease.state == TCP_SYN_SENT || !spliced->may_repeat_header)
		return false;
	p->draft = bare_draft(TCP_ACK, spliced->stream_start, p->segment.sequence, spliced->client_window);
	echo_timestamp(p, p->options.echo);
	return true;
}

/* After follow_server_segment(), with the client's tuple in p->out. Returns CONTINUE if the segment is for the client. */
GLOBAL int answer_for_client(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;
	struct spliced_flow *spliced = p ? spliced_flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_SPLICE) || !flow || !spliced)
		return CONTINUE;
	if (is_shifted(flow) && is_opening(flow))
		note_answer(spliced->splice.cookie);
	if (!draft_answer(p, flow, spliced))
		return CONTINUE;
	reverse(&p->out.tuple);
	p->last_hop = flow->last_hop;
	return pose_as_client(ctx) ? POSED : drop(p, DROP_NO_HEADROOM);
}
