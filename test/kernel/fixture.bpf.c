// Small programs, maps and types for the tests of src/kernel.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

enum colour { RED, GREEN = 5, BLUE };

struct endpoint {
	__be32 address;
	__be16 port;
};

struct sample {
	__u8 small;
	_Bool flag;
	__s16 negative;
	enum colour colour;
	__u64 big;
	__s64 signed_big;
	__u8 key[4];
	__u16 grid[2][2];
	struct endpoint peers[2];
	union {
		__u32 word;
		__u8 octets[4];
	};
};

struct with_bits {
	__u8 low : 4;
};

const volatile __u32 verdict = XDP_PASS;
const volatile struct sample settings = {};
const volatile __s32 growth = 0;
const volatile struct with_bits bits = {};

#define MAP(name, kind, value_type, entries, flags) \
	struct {                                    \
		__uint(type, kind);                 \
		__type(key, __u32);                 \
		__type(value, value_type);          \
		__uint(max_entries, entries);       \
		__uint(map_flags, flags);           \
	} name SEC(".maps")

MAP(runs, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, 3, 0);
MAP(plain, BPF_MAP_TYPE_ARRAY, __u16, 4, 0);
MAP(shared, BPF_MAP_TYPE_ARRAY, __u64, 4, BPF_F_MMAPABLE);
MAP(shared_narrow, BPF_MAP_TYPE_ARRAY, __u32, 4, BPF_F_MMAPABLE);
MAP(table_with_a_long_name, BPF_MAP_TYPE_HASH, __u64, 2, 0);

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(value_size, sizeof(__u64));
	__uint(max_entries, 4);
} seen SEC(".maps");

SEC("xdp")
int count(struct xdp_md *ctx)
{
	__u32 index = 1;
	__u32 *total = bpf_map_lookup_elem(&runs, &index);
	if (total)
		++*total;

	// Lets a test compare its idea of the layout with the compiler's.
	__u64 value = settings.big + settings.grid[1][0] + settings.peers[1].port;
	bpf_map_push_elem(&seen, &value, BPF_EXIST);

	if (growth)
		bpf_xdp_adjust_head(ctx, -growth);
	return verdict;
}

SEC("xdp")
int pass(struct xdp_md *ctx)
{
	return XDP_PASS;
}

SEC("xdp")
int unchecked_read(struct xdp_md *ctx)
{
	return *(__u8 *)(long)ctx->data;
}

SEC("tc")
int filter(struct __sk_buff *skb)
{
	return 0;
}

char licence[] SEC("license") = "Dual MIT/GPL";
