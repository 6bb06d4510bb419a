/* Turns the frame into a TCP segment of our own making. Reads p->draft and the tuple of p->out; writes the rest of p->out. */
#pragma once

#include "balancer/nat/rewrite.h"
#include "balancer/tcp/segment.h"

/* The part of a TCP header that counts as payload; see struct headers. */
#define TCP_REST (TCP_HEADER_LENGTH - sizeof(struct udphdr))

struct pen {
	__be32 *at;
	const void *end;
	__u64 sum;
};

INLINE void put_word(struct pen *pen, __u32 word)
{
	if ((void *)(pen->at + 1) <= pen->end)
		pen->sum += *pen->at++ = bpf_htonl(word);
}

INLINE __u32 options_length(const struct tcp_options *options)
{
	return (options->mss ? 4 : 0) + (options->has_timestamps ? 12 : options->has_sack ? 4 : 0) + (options->scale != NO_SCALE ? 4 : 0);
}

/* As Linux lays them out. No sender can pack the same options into fewer words. */
INLINE void put_options(struct pen *pen, const struct tcp_options *options)
{
	const __u32 padding = TCP_OPTION_NOP << 8 | TCP_OPTION_NOP, sack = TCP_OPTION_SACK_PERMITTED << 8 | 2;

	if (options->mss)
		put_word(pen, TCP_OPTION_MSS << 24 | 4 << 16 | options->mss);
	if (options->has_timestamps) {
		put_word(pen, (options->has_sack ? sack : padding) << 16 | TCP_OPTION_TIMESTAMPS << 8 | 10);
		put_word(pen, options->timestamp);
		put_word(pen, options->echo);
	} else if (options->has_sack) {
		put_word(pen, padding << 16 | sack);
	}
	if (options->scale != NO_SCALE)
		put_word(pen, TCP_OPTION_NOP << 24 | TCP_OPTION_SCALE << 16 | 3 << 8 | options->scale);
}

/* Leaves `length` octets behind p->payload_offset. A frame cannot grow at its tail before Linux 5.8. */
INLINE bool resize_payload(struct xdp_md *ctx, struct packet *p, __u32 length)
{
	int excess = frame_length(ctx) - p->payload_offset - length;

	if (excess >= 0)
		return !excess || !bpf_xdp_adjust_tail(ctx, -excess);
	if (p->checksum_unfinished)
		p->displacement -= excess;
	return !bpf_xdp_adjust_head(ctx, excess);
}

/* It leaves room for `data_length` octets at the end, which the checksum does not cover yet. */
GLOBAL int write_segment(struct xdp_md *ctx, __u32 data_length)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_TCP) || !p)
		return false;

	const struct draft *draft = &p->draft;
	__u32 options = options_length(&draft->options);

	p->out.payload_length = TCP_REST + options + data_length;
	if (!resize_payload(ctx, p, p->out.payload_length))
		return false;

	struct pen pen = { frame_at(ctx, p->payload_offset % HEADERS_LIMIT, TCP_REST), frame_end(ctx), 0 };

	if (!pen.at)
		return false;
	put_word(&pen, draft->acknowledgement);
	put_word(&pen, (TCP_HEADER_LENGTH + options) / 4 << 28 | draft->flags << 16 | draft->window);
	put_word(&pen, 0);
	put_options(&pen, &draft->options);

	p->out.ipv6 = !is_ipv4(&p->out.tuple.source);
	p->out.label = plain_label(p->out.ipv6);
	p->out.sequence = bpf_htonl(draft->sequence);
	p->out.tcp = true;
	p->out.tcp_flags = draft->flags;
	p->out.traffic_class = 0;
	p->out.ttl = DEFAULT_TTL;
	p->out.checksum = p->checksum_unfinished ? fold(sum_pseudo_header(&p->out)) : negate(sum_headers(&p->out) + pen.sum);
	return p->out.ipv6 ? replace_headers(ctx, p, true) : replace_headers(ctx, p, false);
}

INLINE struct draft bare_draft(__u8 flags, __u32 sequence, __u32 acknowledgement, __u16 window)
{
	return (struct draft){ sequence, acknowledgement, window, flags, { .scale = NO_SCALE } };
}

/* Answers the client's segment with p->draft. Returns false if the frame has no room for it. */
INLINE bool write_answer(struct xdp_md *ctx, struct packet *p)
{
	p->out.tuple = p->in.tuple;
	reverse(&p->out.tuple);
	return write_segment(ctx, 0);
}

GLOBAL int send_answer(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	return p ? transmit(ctx, p, hop_for_client(p, hop_word(&p->last_hop), &p->in.tuple.source)) : XDP_DROP;
}

/* After write_segment(): the stages go on as if the frame had come like this. */
INLINE void take_as_received(struct packet *p)
{
	p->in = p->out;
	p->ip_offset = ETH_HLEN;
	p->ip_length = datagram_length(&p->in);
	p->payload_offset = ETH_HLEN + p->ip_length - p->in.payload_length;
	p->frame_length = ETH_HLEN + p->ip_length;
}
