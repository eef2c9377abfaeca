/* The real-time half of jack.py's meter: plays a file into one JACK port and records others.
 *
 *   meter PLAYED_FILE RECORDED_FILE TIMES_FILE SEND_PORT|- RECEIVE_PORT...
 *
 * Sound files are raw float32, the recorded one a port after the other. TIMES_FILE gets the
 * monotonic time of every cycle. Prints "running", and at the end the number of xruns.
 */
#include <jack/jack.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define MAX_PORTS 8

static jack_port_t *inputs[MAX_PORTS], *output;
static float *played, *recorded;
static double *times;
static long total, cycles;
static int n_inputs;
static atomic_long position;
static atomic_int running, xruns;

static int process(jack_nframes_t frames, void *unused) {
  float *out = jack_port_get_buffer(output, frames);
  size_t bytes = frames * sizeof(float);
  if (!running || position + frames > total) {
    memset(out, 0, bytes);
    return 0;
  }
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  times[cycles++] = now.tv_sec + now.tv_nsec / 1e9;
  memcpy(out, played + position, bytes);
  for (int n = 0; n < n_inputs; n++)
    memcpy(recorded + n * total + position, jack_port_get_buffer(inputs[n], frames), bytes);
  position += frames;
  return 0;
}

static int count_xrun(void *unused) {
  xruns += running;
  return 0;
}

static void require(int holds, const char *otherwise) {
  if (holds) return;
  fprintf(stderr, "meter: %s\n", otherwise);
  exit(1);
}

static void *touched(size_t bytes) { /* so that no page faults in the callback */
  return memset(malloc(bytes), 1, bytes);
}

static void save(const char *path, const void *data, size_t bytes) {
  FILE *file = fopen(path, "wb");
  require(file && fwrite(data, 1, bytes, file) == bytes && !fclose(file), "cannot write");
}

int main(int argc, char **argv) {
  n_inputs = argc - 5;
  require(n_inputs >= 1 && n_inputs <= MAX_PORTS, "wrong number of ports");
  FILE *file = fopen(argv[1], "rb");
  require(file && !fseek(file, 0, SEEK_END), "cannot open the signal");
  total = ftell(file) / sizeof(float);
  rewind(file);
  played = touched(total * sizeof(float));
  recorded = touched(n_inputs * total * sizeof(float));
  times = touched(total / 16 * sizeof(double));
  require(fread(played, sizeof(float), total, file) == (size_t)total, "cannot read the signal");

  jack_client_t *client = jack_client_open("meter", JackNoStartServer, NULL);
  require(client != NULL, "no JACK server is running");
  output = jack_port_register(client, "out", JACK_DEFAULT_AUDIO_TYPE, JackPortIsOutput, 0);
  for (int n = 0; n < n_inputs; n++) {
    char name[16];
    snprintf(name, sizeof name, "in_%d", n);
    inputs[n] = jack_port_register(client, name, JACK_DEFAULT_AUDIO_TYPE, JackPortIsInput, 0);
  }
  jack_set_process_callback(client, process, NULL);
  jack_set_xrun_callback(client, count_xrun, NULL);
  jack_activate(client);
  if (strcmp(argv[4], "-"))
    require(!jack_connect(client, jack_port_name(output), argv[4]), "no such port to send to");
  for (int n = 0; n < n_inputs; n++)
    require(!jack_connect(client, argv[5 + n], jack_port_name(inputs[n])), "no such port");

  sleep(1);
  running = 1;
  puts("running");
  fflush(stdout);
  for (long before = -1; position + jack_get_buffer_size(client) <= total; usleep(200000)) {
    require(position != before, "the JACK server has stopped");
    before = position;
  }
  jack_client_close(client);

  for (int n = 0; n < n_inputs; n++)
    memset(recorded + n * total + position, 0, (total - position) * sizeof(float));
  save(argv[2], recorded, n_inputs * total * sizeof(float));
  save(argv[3], times, cycles * sizeof(double));
  printf("%d\n", (int)xruns);
  return 0;
}
