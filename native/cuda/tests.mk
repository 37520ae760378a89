# Builds the CUDA back end for a GPU and for the emulator, and tests both. From the project's root:
#     make -f native/cuda/tests.mk        needs nvcc, and no GPU
#     make -f native/cuda/tests.mk gpu    verifies and times the installed build on a GPU
OUR_PYTHON := $(abspath $(firstword $(wildcard .venv/bin/python) $(shell command -v python3)))
CMAKE := $(firstword $(wildcard $(dir $(OUR_PYTHON))cmake) cmake)
NVCC ?= nvcc
BUILD ?= build/cuda
# The oldest and the newest. All are made from the same PTX, and each takes a minute.
export MACHINES ?= sm_75,sm_120
JAX := $(shell $(OUR_PYTHON) -c "import importlib.metadata as m; print(m.version('jaxlib'))")
WHEELS = nvidia-cudss-cu13==1.0.0.35 'nvidia-cuda-nvrtc==13.*' 'nvidia-nvjitlink==13.*' \
  jax-cuda13-pjrt==$(JAX) jax-cuda13-plugin==$(JAX)

package = $(shell $(OUR_PYTHON) -c "import importlib.util as u; \
  print(u.find_spec('$(1)').submodule_search_locations[0])")
XLA := $(call package,jaxlib)/include
TOOLKIT := $(shell $(NVCC) --dryrun -E -x cu /dev/null 2>&1 | sed -n 's/.* TOP=//p')
CUDSS := $(abspath $(BUILD))/wheel/nvidia/cu13
EMULATION = tests/cuda/emulation

.PHONY: test gpu device emulator
.DELETE_ON_ERROR:
test: device emulator
	JAX_PLATFORMS=cpu JAX_DISABLE_MOST_OPTIMIZATIONS=1 TURBOMPC_CUDA_BUILD=$(BUILD) \
	  tests/quick_xla.sh $(OUR_PYTHON) -m pytest tests/cuda -m cuda -rs

gpu:
	$(OUR_PYTHON) -m turbompc_gym doctor
	$(OUR_PYTHON) -m pytest tests/cuda/test_on_gpu.py -m cuda -k real -rs
	$(OUR_PYTHON) benchmarks/gpu.py

# Compiling and linking need none of the wheels' dependencies, which are many times their size.
$(CUDSS)/include/cudss.h:
	$(OUR_PYTHON) -m pip install --quiet --no-deps --upgrade --target $(BUILD)/wheel $(WHEELS)

# The libraries as an install builds them, but linked to cuDSS. ptxas reports into the log.
device: $(BUILD)/device.log
$(BUILD)/device.log: $(wildcard native/*.txt native/core/* native/core/*/* native/cuda/* native/bindings/*) \
    | $(CUDSS)/include/cudss.h
	MAKEFLAGS= CUDACXX=$(NVCC) $(CMAKE) -S native -B $(BUILD)/device --log-level=WARNING \
	  -DPython_EXECUTABLE=$(OUR_PYTHON) -DTURBOMPC_CUDA=ON -DTURBOMPC_WERROR=ON \
	  -DTURBOMPC_CUDSS_ROOT=$(CUDSS) -DTURBOMPC_CUDA_MACHINES=$(MACHINES)
	MAKEFLAGS= $(CMAKE) --build $(BUILD)/device --clean-first -j1 \
	  --target turbompc_cuda turbompc_cudss > $@ 2>&1 || { cat $@; exit 1; }

# The same sources by the host's compiler. $(EMULATION)/cuda_runtime.h hides the toolkit's.
COMPILE = $(CXX) -std=c++17 -Wall -Wextra -Werror -fPIC -fvisibility=hidden -MMD -MP -DTG_BUILD=cuda \
  -I$(EMULATION) -isystem $(XLA) -isystem $(CUDSS)/include -idirafter $(TOOLKIT)/include -c
FLAGS_plain = -O1
FLAGS_thread = -O1 -g1 -fsanitize=thread
FLAGS_address = -Og -g1 -fsanitize=address
SHARED = $(addprefix $(BUILD)/plain/,$(addsuffix .o,native/bindings/cuda_handlers \
  native/bindings/cudss_handlers native/cuda/whole_launch \
  $(addprefix $(EMULATION)/,threads runtime driver cudss_double)))
solver = $(addprefix $(BUILD)/$(1)/native/cuda/,fused.o cudss_loop.o cudss_plan.o)

define variant
$(BUILD)/$(1)/%.o: %.cu | $(CUDSS)/include/cudss.h
	@mkdir -p $$(@D)
	$$(COMPILE) $$(FLAGS_$(1)) -include cuda_runtime.h -x c++ $$< -o $$@
$(BUILD)/$(1)/%.o: %.cpp | $(CUDSS)/include/cudss.h
	@mkdir -p $$(@D)
	$$(COMPILE) $$(FLAGS_$(1)) $$< -o $$@
$(BUILD)/replay_$(1): $(call solver,$(1)) $(SHARED) $(BUILD)/plain/$(EMULATION)/replay.o
	$$(CXX) $$(FLAGS_$(1)) -rdynamic $$^ -o $$@
# What NVRTC and nvJitLink make of a problem's printed source. The tests ask for these.
$(BUILD)/modules/%.$(1).so: $(BUILD)/modules/%.cu $(BUILD)/$(1)/native/cuda/whole_solve.o
	$$(filter-out -c -MMD -MP,$$(COMPILE)) $$(FLAGS_$(1)) -O0 -Inative -include cuda_runtime.h -shared \
	  -x c++ $$< -x none $$(lastword $$^) -o $$@
emulator: $(BUILD)/$(1)/native/cuda/whole_solve.o
$(BUILD)/$(1)/native/cuda/whole_solve.o: FLAGS_$(1) += -fvisibility=default
endef
$(foreach name,plain thread address,$(eval $(call variant,$(name))))

$(BUILD)/libemulator.so: $(call solver,plain) $(SHARED)
	$(CXX) -shared $^ -o $@

# The fused kernel with one barrier taken out, which ThreadSanitizer must notice.
$(BUILD)/broken/fused.o: $(BUILD)/thread/native/cuda/fused.o
	@mkdir -p $(@D)
	cp -r native/core native/cuda $(@D)
	sed -i '/__syncthreads();  \/\/ and read/d' $(@D)/cuda/block.cuh
	$(COMPILE) -O0 -g1 -fsanitize=thread -x c++ $(@D)/cuda/fused.cu -o $@
$(BUILD)/replay_broken: $(BUILD)/broken/fused.o $(filter-out %/fused.o,$(call solver,thread)) \
    $(SHARED) $(BUILD)/plain/$(EMULATION)/replay.o
	$(CXX) -fsanitize=thread $^ -o $@

# The driver's machine code, from our declarations of cuDSS and from its header.
$(BUILD)/declared.s $(BUILD)/header.s: $(wildcard native/cuda/*) | $(CUDSS)/include/cudss.h
	$(CXX) -std=c++17 -O1 -S -DTG_BUILD=cuda $(if $(filter %header.s,$@),-DTG_CUDSS_HEADER) \
	  -isystem $(TOOLKIT)/include -isystem $(CUDSS)/include native/cuda/cudss_plan.cpp -o $@

emulator: $(addprefix $(BUILD)/,libemulator.so replay_plain replay_thread replay_address \
  replay_broken declared.s header.s)

-include $(wildcard $(BUILD)/*/native/*/*.d $(BUILD)/plain/$(EMULATION)/*.d)
