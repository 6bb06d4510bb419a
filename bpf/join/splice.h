/*
 * A connection that began with a balancer's SYN cookie (lib/splice.h). Its numbers are translated here, so that it
 * outlives that balancer like any other. The flow's own numbers stay those of the application.
 *
 *   a SYN with a cookie ──► AWAITS_ANSWER ── the stack's SYN-ACK or reset ──► SHIFTS
 *                                └── the stack speaks of an earlier connection ──► OBSTRUCTED
 */
#pragma once

#include "join/flows.h"
#include "join/translate.h"

INLINE bool has_cookie(const struct packet *p)
{
	return p->segment.syn && !p->segment.ack && p->header.flags & JOIN_SPLICED;
}

/* What to add to a number of the application's to get the client's. */
INLINE __u32 sequence_shift(const struct flow *flow)
{
	return flow && flow->splice_stage == SPLICE_SHIFTS ? flow->tcp.splice.sequence_shift : 0;
}

/* Returns the TCP header of p->inner, which may be written, or NULL. */
INLINE __u8 *tcp_header(const struct __sk_buff *skb, const struct packet *p)
{
	__u8 *tcp = (void *)(long)skb->data + transport_offset(&p->inner) % HEADERS_LIMIT;

	return (void *)tcp + TCP_HEADER_LENGTH <= (void *)(long)skb->data_end ? tcp : NULL;
}

INLINE bool pull_tcp_header(struct __sk_buff *skb, const struct packet *p)
{
	return !bpf_skb_pull_data(skb, transport_offset(&p->inner) + 4 * p->segment.doff);
}

GLOBAL __u64 locate_options(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();
	const __u8 *tcp = p ? tcp_header(skb, p) : NULL;

	return tcp ? locate_tcp_options(tcp, (void *)(long)skb->data_end) : 0;
}

GLOBAL int shift_inner(struct __sk_buff *skb, int to_client)
{
	const struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow || !pull_tcp_header(skb, p))
		return false;

	__u64 places = locate_options(skb);
	__u8 *tcp = tcp_header(skb, p);
	const void *end = (void *)(long)skb->data_end;

	if (!tcp)
		return false;

	__u16 change = to_client ? shift_segment(tcp, end, places, &flow->tcp.splice, true) : shift_segment(tcp, end, places, &flow->tcp.splice, false);

	return !bpf_l4_csum_replace(skb, checksum_offset(&p->inner), 0, change, 0);
}

INLINE bool replace_word(struct __sk_buff *skb, const struct packet *p, __u32 offset, __be32 old, __be32 word)
{
	return !bpf_skb_store_bytes(skb, transport_offset(&p->inner) + offset, &word, sizeof(word), 0) &&
	       !bpf_l4_csum_replace(skb, checksum_offset(&p->inner), 0, change_of_sum(old, word), 0);
}

/*
 * For a SYN with a cookie that meets another connection of its client's port. The client has proved that it has none, and
 * would reset that (RFC 9293, section 3.5.1). So the SYN becomes the reset, and the agent's next SYN finds the way clear.
 */
GLOBAL int become_reset(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return false;
	if (flow->splice_stage == SPLICE_OBSTRUCTED)
		flow->splice_stage = SPLICE_AWAITS_ANSWER;

	/* Its options turn into data, as a timestamp could make it seem old. */
	return replace_word(skb, p, offsetof(struct tcphdr, seq), p->segment.seq, bpf_htonl(flow->tcp.acknowledgement)) &&
	       replace_word(skb, p, TCP_DATA_OFFSET, ((const __be32 *)&p->segment)[3], bpf_htonl(TCP_HEADER_LENGTH / 4 << 28 | TCP_RST << 16));
}

/* For a client's segment, once it is unwrapped. Returns false if it cannot be changed. */
GLOBAL int splice_client_segment(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return true;
	if (!has_cookie(p))
		return flow->splice_stage != SPLICE_SHIFTS || shift_inner(skb, false);

	__u32 cookie = bpf_ntohl(p->segment.ack_seq);

	if (p->begins_flow) {
		flow->tcp.splice.cookie = cookie;
		flow->splice_stage = SPLICE_AWAITS_ANSWER;
	}
	return (flow->splice_stage != SPLICE_NONE && flow->splice_stage != SPLICE_OBSTRUCTED && flow->tcp.splice.cookie == cookie) || become_reset(skb);
}

GLOBAL int hear_answer(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow || !pull_tcp_header(skb, p))
		return false;

	__u64 places = locate_options(skb);
	__u8 *tcp = tcp_header(skb, p);
	struct tcp_options options;

	if (!tcp)
		return false;
	read_tcp_options(&options, tcp, (void *)(long)skb->data_end, places);
	complete_splice(&flow->tcp.splice, bpf_ntohl(p->segment.seq) + p->segment.syn, &options);
	barrier();
	flow->splice_stage = SPLICE_SHIFTS;
	return true;
}

/* For the application's segment on a spliced flow. Returns false if the client must not see it. */
INLINE bool splice_server_segment(struct __sk_buff *skb, const struct packet *p, struct flow *flow)
{
	if (flow->splice_stage == SPLICE_SHIFTS)
		return shift_inner(skb, true);
	if (p->segment.ack && (p->segment.syn || p->segment.rst))
		return hear_answer(skb) && shift_inner(skb, true);
	if (!p->segment.rst)
		flow->splice_stage = SPLICE_OBSTRUCTED;
	return p->segment.rst;
}
