#include "clients/sim/load.h"

#include "reo/volume.h"

#include <math.h>

#define ZONES 128
#define STREAMS 8
/* Folding keeps what is inside an extent together, and the extents in order. */
#define EXTENT_BYTES MIB

struct device {
    uint32_t number;
    uint64_t least, most, base; /* in extents */
};

struct load {
    const struct load_spec *spec;
    uint64_t volume_bytes, random, count;
    /* A trace: */
    struct device *devices;
    size_t device_count;
    double extents, span, stretch;
    /* A synthetic load: */
    double time, popularity[ZONES]; /* summed over the zones so far */
    uint64_t stream[STREAMS];
};

static uint64_t below(struct load *load, uint64_t limit)
{
    return mix_u64(++load->random) % limit;
}

static double uniform(struct load *load)
{
    return (double)(below(load, BIT(52)) + 1) / (double)(BIT(52) + 1);
}

static int compare_devices(const void *a, const void *b)
{
    uint32_t first = ((const struct device *)a)->number, second = ((const struct device *)b)->number;
    return (first > second) - (first < second);
}

/* Lays the used parts of the devices end to end. */
static void survey_trace(struct load *load)
{
    const struct trace *trace = load->spec->trace;
    struct device *devices = load->devices = must_alloc(trace->count * sizeof(*devices));
    uint64_t latest = 0;
    for (size_t i = 0; i < trace->count; i++) {
        uint64_t extent = trace->requests[i].offset / EXTENT_BYTES;
        devices[i] = (struct device){trace->requests[i].device, extent, extent, 0};
        latest = max_u64(latest, trace->requests[i].time);
    }
    qsort(devices, trace->count, sizeof(*devices), compare_devices);
    for (size_t i = 0; i < trace->count; i++) {
        if (!i || devices[i].number != devices[load->device_count - 1].number)
            devices[load->device_count++] = devices[i];
        struct device *device = &devices[load->device_count - 1];
        device->least = min_u64(device->least, devices[i].least);
        device->most = max_u64(device->most, devices[i].most);
    }
    for (size_t i = 0; i < load->device_count; i++) {
        devices[i].base = (uint64_t)load->extents;
        load->extents += (double)(devices[i].most - devices[i].least + 1);
    }
    load->span = (double)latest + (double)MILLISECOND;
    load->stretch = load->spec->rate > 0 ? (double)trace->count / load->spec->rate * SECOND / load->span : 1;
}

/* The popular zones lie anywhere on the volume. */
static void draw_zones(struct load *load)
{
    for (unsigned zone = 0; zone < ZONES; zone++) {
        unsigned other = below(load, zone + 1);
        load->popularity[zone] = load->popularity[other];
        load->popularity[other] = pow(zone + 1, -load->spec->skew);
    }
    for (unsigned zone = 1; zone < ZONES; zone++)
        load->popularity[zone] += load->popularity[zone - 1];
    for (unsigned i = 0; i < STREAMS; i++)
        load->stream[i] = below(load, load->volume_bytes / PAGE_BYTES) * PAGE_BYTES;
}

struct load *load_create(const struct load_spec *spec, uint64_t volume_bytes, uint64_t seed)
{
    struct load *load = must_alloc(sizeof(*load));
    *load = (struct load){.spec = spec, .volume_bytes = volume_bytes, .random = mix_u64(seed)};
    (spec->trace ? survey_trace : draw_zones)(load);
    return load;
}

void load_destroy(struct load *load)
{
    free(load->devices);
    free(load);
}

static struct trace_request next_traced(struct load *load)
{
    const struct trace *trace = load->spec->trace;
    uint64_t pass = load->count / trace->count, volume_extents = load->volume_bytes / EXTENT_BYTES;
    struct trace_request request = trace->requests[load->count++ % trace->count];
    const struct device *device = bsearch(&(struct device){.number = request.device}, load->devices,
                                          load->device_count, sizeof(*device), compare_devices);
    uint64_t extent = device->base + request.offset / EXTENT_BYTES - device->least;
    request.offset = (uint64_t)((double)extent / load->extents * (double)volume_extents) * EXTENT_BYTES +
                     request.offset % EXTENT_BYTES;
    request.time = (uint64_t)fmin(((double)pass * load->span + (double)request.time) * load->stretch, 0x1p62);
    return request;
}

static struct trace_request next_synthetic(struct load *load)
{
    const struct load_spec *spec = load->spec;
    load->time -= log(uniform(load)) / spec->rate * SECOND;
    struct trace_request request = {
        .time = (uint64_t)load->time,
        .length = (1 + below(load, 2 * divide_up(spec->mean_bytes, PAGE_BYTES) - 1)) * PAGE_BYTES,
        .write = below(load, 100) >= spec->read_percent};
    if (below(load, 100) < spec->sequential_percent) {
        /* Each stream only reads or only writes. */
        uint64_t *stream = &load->stream[2 * below(load, STREAMS / 2) + request.write];
        request.offset = *stream;
        *stream = (*stream + request.length) % load->volume_bytes;
        return request;
    }
    double drawn = uniform(load) * load->popularity[ZONES - 1];
    uint64_t zone = 0, zone_pages = load->volume_bytes / PAGE_BYTES / ZONES;
    while (load->popularity[zone] < drawn)
        zone++;
    request.offset = (zone * zone_pages + below(load, zone_pages)) * PAGE_BYTES;
    return request;
}

struct trace_request load_next(struct load *load)
{
    struct trace_request request = load->spec->trace ? next_traced(load) : next_synthetic(load);
    request.length =
        min_u64(divide_up(max_u64(request.length, 1), SECTOR_BYTES) * SECTOR_BYTES, VOLUME_IO_BYTES_MAX);
    request.offset =
        min_u64(request.offset, load->volume_bytes - request.length) / SECTOR_BYTES * SECTOR_BYTES;
    return request;
}
